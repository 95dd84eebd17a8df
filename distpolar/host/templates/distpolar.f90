! distpolar for Fortran. Compile this file with the host's compiler, and link with -ldistpolar.
!
! The routines are those of distpolar.h, which describes their arguments. Here comm is a Fortran handle, an
! argument that may be NULL in C is optional, and the status is report%status.
module distpolar
  use, intrinsic :: iso_c_binding
  implicit none

  integer(c_int), parameter :: DISTPOLAR_SUCCESS = 0
  integer(c_int), parameter :: DISTPOLAR_FAILURE = 1
  integer(c_int), parameter :: DISTPOLAR_BAD_INPUT = 2
  integer(c_int), parameter :: DISTPOLAR_NO_RESULT = 3

  type, bind(c) :: distpolar_report
    integer(c_int) :: status, not_definite, iterations, zero_modes
    real(c_double) :: seconds, residual, orthogonality, energy_error, complete_below
    character(kind=c_char) :: message(1024)
  end type

  private :: terminated

contains

  ! Why the call failed, or else any warnings.
  function distpolar_message(report) result(text)
    type(distpolar_report), intent(in) :: report
    character(len=:), allocatable :: text
    integer :: i

    text = ""
    do i = 1, size(report%message)
      if (report%message(i) == c_null_char) exit
      text = text // report%message(i)
    end do
  end function

  ! The options as a string for C.
  function terminated(options) result(text)
    character(len=*), intent(in), optional :: options
    character(len=:), allocatable :: text

    text = c_null_char
    if (present(options)) text = options // c_null_char
  end function

$routines
end module
