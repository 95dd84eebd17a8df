! A host in Fortran that makes the calls in cases.txt. tests/host/hosts.py describes its files.
!
! With -DBSEPACK it calls PDBSEIG and PZBSEIG instead, and knows nothing of distpolar.
program host
  use mpi
  use, intrinsic :: iso_c_binding
#ifndef BSEPACK
  use distpolar
#endif
  implicit none

  interface
    subroutine set_state() bind(c)
    end subroutine
    integer(c_int) function state_hash() bind(c)
      import
    end function
    integer(c_int) function resident_kilobytes() bind(c)
      import
    end function
  end interface

  integer, parameter :: sp = c_float, dp = c_double
  real(dp), parameter :: untouched = 77

  ! Only the array of the case's type is allocated.
  type matrix
    integer :: descriptor(9)
    real(sp), allocatable :: s(:, :)
    real(dp), allocatable :: d(:, :)
    complex(sp), allocatable :: c(:, :)
    complex(dp), allocatable :: z(:, :)
  end type

  character(len=256) :: routine, letter, order, options, message
  integer :: m, n, count, block, rows, columns, first_row, first_column, padding, has_second, first_rank, fault
  integer :: world_rank, comm, context, row, column, number, cases, log, error
  integer :: status, not_definite
  real(dp) :: residual, complete_below

  call MPI_Init(error)
  call MPI_Comm_rank(MPI_COMM_WORLD, world_rank, error)
  call set_state()
  open (newunit=log, file="rank" // text(world_rank) // ".log")
  open (newunit=cases, file="cases.txt", action="read")
  do number = 0, huge(number) - 1
    read (cases, *, iostat=error) routine, letter, order, m, n, count, block, rows, columns, first_row, first_column, &
      padding, has_second, first_rank, fault, options
    if (error /= 0) exit
    ! The subcommunicator also reverses the order of the ranks.
    comm = MPI_COMM_WORLD
    if (first_rank > 0) call MPI_Comm_split(MPI_COMM_WORLD, merge(MPI_UNDEFINED, 0, world_rank < first_rank), &
                                            -world_rank, comm, error)
    if (comm /= MPI_COMM_NULL) call run_case()
    if (first_rank > 0 .and. comm /= MPI_COMM_NULL) call MPI_Comm_free(comm, error)
  end do
  close (log)
  call MPI_Finalize(error)

contains

  function text(value)
    integer, intent(in) :: value
    character(len=:), allocatable :: text
    character(len=16) :: digits

    write (digits, "(i0)") value
    text = trim(digits)
  end function

  function owned(length, first, processes, process) result(indices)
    integer, intent(in) :: length, first, processes, process
    integer, allocatable :: indices(:)
    integer :: i

    indices = [(i, i=1, length)]
    indices = pack(indices, mod((indices - 1) / block + first, processes) == process)
  end function

  function entries(a) result(local)
    type(matrix), intent(in) :: a
    complex(dp), allocatable :: local(:, :)

    if (letter == "s") local = a%s
    if (letter == "d") local = a%d
    if (letter == "c") local = a%c
    if (letter == "z") local = a%z
  end function

  ! A matrix with the entries in a file, if one is named.
  function distributed(height, width, suffix) result(a)
    integer, intent(in) :: height, width
    character(len=*), intent(in) :: suffix
    type(matrix) :: a
    complex(dp), allocatable :: whole(:, :), local(:, :)
    integer, allocatable :: i(:), j(:)
    integer :: file

    i = owned(height, first_row, rows, row)
    j = owned(width, first_column, columns, column)
    a%descriptor = [1, context, height, width, block, block, first_row, first_column, max(1, size(i)) + padding]
    allocate (local(a%descriptor(9), size(j)), source=cmplx(untouched, 0, dp))
    if (suffix /= "") then
      allocate (whole(height, width))
      open (newunit=file, file=text(number) // "." // suffix, access="stream", action="read")
      read (file) whole
      close (file)
      local(:size(i), :) = whole(i, j)
    end if
    if (letter == "s") a%s = real(local, sp)
    if (letter == "d") a%d = real(local, dp)
    if (letter == "c") a%c = cmplx(local, kind=sp)
    if (letter == "z") a%z = local
  end function

  ! Append the whole matrix to the file of rank 0, and note whether its padding is untouched.
  subroutine collect(a, file, is_intact)
    type(matrix), intent(in) :: a
    integer, intent(in) :: file
    logical, intent(inout) :: is_intact
    complex(dp), allocatable :: whole(:, :), local(:, :)
    integer, allocatable :: i(:), j(:)

    i = owned(a%descriptor(3), first_row, rows, row)
    j = owned(a%descriptor(4), first_column, columns, column)
    local = entries(a)
    allocate (whole(a%descriptor(3), a%descriptor(4)), source=(0.0_dp, 0.0_dp))
    whole(i, j) = local(:size(i), :)
    call MPI_Allreduce(MPI_IN_PLACE, whole, size(whole), MPI_DOUBLE_COMPLEX, MPI_SUM, comm, error)
    if (file /= 0) write (file) whole
    is_intact = is_intact .and. all(local(size(i) + 1:, :) == untouched)
  end subroutine

  logical function is_unchanged(a, suffix)
    type(matrix), intent(in) :: a
    character(len=*), intent(in) :: suffix

    is_unchanged = all(transfer(entries(a), [0]) == transfer(entries(distributed(m, n, suffix)), [0]))
  end function

#ifdef BSEPACK
  ! As ELSI does, this asks for the workspace first. `options` has SOLVER, N, IA, JA, and what WORK falls short by.
  subroutine solve(a, desca, b, energies, x, y)
    type(matrix), intent(inout) :: a, b, x, y
    integer, intent(in) :: desca(9)
    real(dp), intent(inout) :: energies(:)
    complex(dp), allocatable :: zwork(:)
    real(dp), allocatable :: work(:)
    integer, allocatable :: iwork(:)
    integer :: solver, size_given, i, j, shortfall, lengths(3), pass

    read (options, *) solver, size_given, i, j, shortfall
    lengths = -1
    do pass = 1, 2
      allocate (zwork(max(1, lengths(1))), work(max(1, lengths(2))), iwork(max(1, lengths(3))))
      if (letter == "d") call pdbseig(solver, size_given, a%d, i, j, desca, b%d, i, j, b%descriptor, energies, x%d, &
                                      1, 1, x%descriptor, work, lengths(2), iwork, lengths(3), status)
      if (letter == "z") call pzbseig(solver, size_given, a%z, i, j, desca, b%z, i, j, b%descriptor, energies, x%z, &
                                      1, 1, x%descriptor, zwork, lengths(1), work, lengths(2), iwork, lengths(3), status)
      lengths = 1
      if (status == 0) lengths(2:) = [int(work(1)), iwork(1)]
      if (status == 0 .and. letter == "z") lengths(1) = int(zwork(1))
      if (row == 0) lengths(:2) = lengths(:2) - shortfall
      deallocate (zwork, work, iwork)
    end do
    not_definite = 0
    residual = -1
    complete_below = -1
    message = ""
  end subroutine
#else
  subroutine solve(a, desca, b, energies, x, y)
    type(matrix), intent(inout) :: a, b, x, y
    integer, intent(in) :: desca(9)
    real(dp), intent(inout) :: energies(:)
    real(sp) :: single(count)
    type(distpolar_report) :: report
    type(matrix) :: b_or_none
    ! An array that is not allocated is an absent argument.
    integer, allocatable :: sigma(:), column_sigma(:), descb(:)
    integer :: file

    if (has_second == 1 .and. routine /= "bse") then
      allocate (sigma(m), column_sigma(n))
      open (newunit=file, file=text(number) // ".sigma", access="stream", action="read")
      read (file) sigma, column_sigma
      close (file)
    end if
    if (has_second == 1) descb = b%descriptor
    if (has_second == 1) b_or_none = b
    single = 0
    associate (dx => x%descriptor, dy => y%descriptor, given => b_or_none)
      select case (trim(letter) // trim(routine))
      case ("spolar"); call distpolar_spolar(comm, m, n, a%s, desca, sigma, column_sigma, x%s, dx, y%s, dy, options, report)
      case ("dpolar"); call distpolar_dpolar(comm, m, n, a%d, desca, sigma, column_sigma, x%d, dx, y%d, dy, options, report)
      case ("cpolar"); call distpolar_cpolar(comm, m, n, a%c, desca, sigma, column_sigma, x%c, dx, y%c, dy, options, report)
      case ("zpolar"); call distpolar_zpolar(comm, m, n, a%z, desca, sigma, column_sigma, x%z, dx, y%z, dy, options, report)
      case ("ssign"); call distpolar_ssign(comm, n, a%s, desca, sigma, x%s, dx, options, report)
      case ("dsign"); call distpolar_dsign(comm, n, a%d, desca, sigma, x%d, dx, options, report)
      case ("csign"); call distpolar_csign(comm, n, a%c, desca, sigma, x%c, dx, options, report)
      case ("zsign"); call distpolar_zsign(comm, n, a%z, desca, sigma, x%z, dx, options, report)
      case ("sbse"); call distpolar_sbse(comm, n, count, a%s, desca, given%s, descb, single, x%s, dx, y%s, dy, options, report)
      case ("dbse"); call distpolar_dbse(comm, n, count, a%d, desca, given%d, descb, energies, x%d, dx, y%d, dy, options, report)
      case ("cbse"); call distpolar_cbse(comm, n, count, a%c, desca, given%c, descb, single, x%c, dx, y%c, dy, options, report)
      case ("zbse"); call distpolar_zbse(comm, n, count, a%z, desca, given%z, descb, energies, x%z, dx, y%z, dy, options, report)
      end select
    end associate
    if (letter == "s" .or. letter == "c") energies = single
    if (has_second == 1) b = b_or_none
    status = report%status
    not_definite = report%not_definite
    residual = report%residual
    complete_below = report%complete_below
    message = distpolar_message(report)
  end subroutine
#endif

  subroutine run_case()
    type(matrix) :: a, b, x, y
    real(dp) :: energies(count)
    integer :: desca(9), rank, unused(2), before, file
    logical :: is_intact
    character(len=:), allocatable :: suffix_of_b

    call MPI_Comm_rank(comm, rank, error)
    context = comm
    call blacs_gridinit(context, order, rows, columns)
    call blacs_gridinfo(context, unused(1), unused(2), row, column)
    suffix_of_b = trim(merge("b", " ", has_second == 1 .and. routine == "bse"))
    a = distributed(m, n, "a")
    b = distributed(m, n, suffix_of_b)
#ifdef BSEPACK
    x = distributed(2 * m, count, "")
#else
    x = distributed(m, count, "")
#endif
    y = distributed(n, count, "")
    energies = 0

    desca = a%descriptor
    if (fault == 1 .and. row == rows - 1 .and. column == columns - 1) desca(9) = 0
    if (fault == 2 .and. rank == 0) desca(3) = m - 1
    if (fault == 3 .and. rank == 0) desca(2) = -1

    before = state_hash()
    call solve(a, desca, b, energies, x, y)
    is_intact = before == state_hash()
    if (.not. is_unchanged(a, "a")) is_intact = .false.
    if (.not. is_unchanged(b, suffix_of_b)) is_intact = .false.

    file = 0
    if (rank == 0) open (newunit=file, file=text(number) // ".out", access="stream")
    call collect(x, file, is_intact)
    call collect(y, file, is_intact)
    if (rank == 0) close (file)
    write (log, "(5(i0, 1x), 2es25.17)") number, status, not_definite, merge(1, 0, is_intact), resident_kilobytes(), &
      residual, complete_below
    write (log, "(*(es25.17))") energies
    write (log, "(a)") trim(message), achar(12)
    if (context >= 0) call blacs_gridexit(context)
  end subroutine
end program
