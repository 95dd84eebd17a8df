! A program that makes the blocks of a Bethe-Salpeter Hamiltonian, and has distpolar solve them in memory.
!
!   distpolar library lib
!   mpif90 lib/distpolar.f90 host.f90 -Llib -Wl,-rpath,"$PWD/lib" -ldistpolar -o host
!   mpirun -n 2 ./host
!
! The model is a chain of sites. An electron and a hole attract each other, and the coupling B is local.
program host
  use mpi
  use distpolar
  implicit none

  integer, parameter :: dp = kind(1d0)
  integer, parameter :: n = 600, count = 5, block = 32
  complex(dp), allocatable :: a(:, :), b(:, :), x(:, :), y(:, :)
  real(dp) :: energies(count)
  integer, allocatable :: rows(:), columns(:)
  integer :: rank, ranks, grid(2), lld, desca(9), descx(9), p, q, k, error
  character(len=64) :: options
  type(distpolar_report) :: report

  call MPI_Init(error)
  call MPI_Comm_rank(MPI_COMM_WORLD, rank, error)
  call MPI_Comm_size(MPI_COMM_WORLD, ranks, error)
  grid = 0
  call MPI_Dims_create(ranks, 2, grid, error)
  rows = owned(rank / grid(2), grid(1))
  columns = owned(mod(rank, grid(2)), grid(2))

  lld = max(1, size(rows))
  allocate (a(lld, size(columns)), b(lld, size(columns)), x(lld, count), y(lld, count))
  do q = 1, size(columns)
    do p = 1, size(rows)
      a(p, q) = resonant(rows(p), columns(q))
      b(p, q) = coupling(rows(p), columns(q))
    end do
  end do

  ! This program has no BLACS, so an option gives the grid. With BLACS, the context in desca does.
  desca = [1, 0, n, n, block, block, 0, 0, lld]
  descx = [1, 0, n, count, block, block, 0, 0, lld]
  write (options, "(a, i0, a, i0)") "triangle=lower grid=", grid(1), "x", grid(2)

  call distpolar_zbse(MPI_COMM_WORLD, n, count, a, desca, b, desca, energies, x, descx, y, descx, options, report)

  if (rank == 0 .and. report%status /= DISTPOLAR_SUCCESS) print "(2a)", "no excitations: ", distpolar_message(report)
  if (rank == 0 .and. report%status == DISTPOLAR_SUCCESS) then
    do k = 1, count
      print "(a, i0, a, f12.10)", "energy ", k, ": ", energies(k)
    end do
    print "(a, es7.1, a, f8.6)", "residual ", report%residual, "; no state is missing below ", report%complete_below
  end if
  call MPI_Finalize(error)
  if (report%status /= DISTPOLAR_SUCCESS) stop 1

contains

  ! The indices that a process row or column owns.
  function owned(process, processes) result(indices)
    integer, intent(in) :: process, processes
    integer, allocatable :: indices(:)
    integer :: i

    indices = [(i, i=1, n)]
    indices = pack(indices, mod((indices - 1) / block, processes) == process)
  end function

  ! The lower triangles of the blocks.
  complex(dp) function resonant(i, j)
    integer, intent(in) :: i, j

    resonant = 0
    if (i == j) resonant = 3 - 1d0 / (1 + abs(i - 1 - n / 2))
    if (i == j + 1) resonant = -0.5d0
  end function

  complex(dp) function coupling(i, j)
    integer, intent(in) :: i, j

    coupling = 0
    if (i == j) coupling = 0.2d0
  end function
end program
