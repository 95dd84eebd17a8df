! Times one call of PDBSEIG or PZBSEIG on a grid with one row. relinked.py builds and runs this program.
!
!   host d|z N BLOCK
!
! It reads the blocks from a.bin and b.bin, as complex*16 by columns. It prints the seconds, and then the energies.
program relinked
  use mpi
  implicit none

  integer, parameter :: dp = kind(1d0), with_coupling = 0
  integer, external :: numroc, indxl2g
  character(len=16) :: letter, word
  integer :: n, block, rank, ranks, context, width, desca(9), descx(9), info
  complex(dp), allocatable :: a(:, :), b(:, :), x(:, :), work(:)
  real(dp), allocatable :: real_a(:, :), real_b(:, :), real_x(:, :), real_work(:), energies(:)
  integer, allocatable :: integer_work(:)
  real(dp) :: started

  call get_command_argument(1, letter)
  call get_command_argument(2, word)
  read (word, *) n
  call get_command_argument(3, word)
  read (word, *) block

  call MPI_Init(info)
  call blacs_pinfo(rank, ranks)
  call blacs_get(-1, 0, context)
  call blacs_gridinit(context, "R", 1, ranks)
  width = numroc(n, block, rank, 0, ranks)
  call descinit(desca, n, n, block, block, 0, 0, context, n, info)
  call descinit(descx, 2 * n, n, block, block, 0, 0, context, 2 * n, info)

  a = local_columns("a.bin")
  b = local_columns("b.bin")
  real_a = real(a)
  real_b = real(b)
  allocate (x(2 * n, width), real_x(2 * n, width), energies(n))

  call MPI_Barrier(MPI_COMM_WORLD, info)
  started = MPI_Wtime()
  allocate (work(1), real_work(1), integer_work(1))
  work = 1
  call solve(-1, -1, -1)
  call solve(int(work(1)), int(real_work(1)), int(integer_work(1)))
  call MPI_Barrier(MPI_COMM_WORLD, info)
  if (rank == 0) print "(es25.17)", MPI_Wtime() - started, energies
  call MPI_Finalize(info)

contains

  function local_columns(path) result(local)
    character(len=*), intent(in) :: path
    complex(dp) :: local(n, width)
    integer, parameter :: long = selected_int_kind(18), entry_bytes = 16
    integer(long) :: columns_before
    integer :: file, j

    open (newunit=file, file=path, access="stream", action="read")
    do j = 1, width
      columns_before = indxl2g(j, block, rank, 0, ranks) - 1
      read (file, pos=1 + entry_bytes * n * columns_before) local(:, j)
    end do
    close (file)
  end function

  ! Lengths of -1 ask for the workspace.
  subroutine solve(length, real_length, integer_length)
    integer, intent(in) :: length, real_length, integer_length

    if (length > 0) then
      deallocate (work, real_work, integer_work)
      allocate (work(length), real_work(real_length), integer_work(integer_length))
    end if
    if (letter == "d") then
      call pdbseig(with_coupling, n, real_a, 1, 1, desca, real_b, 1, 1, desca, energies, real_x, 1, 1, descx, &
                   real_work, real_length, integer_work, integer_length, info)
    else
      call pzbseig(with_coupling, n, a, 1, 1, desca, b, 1, 1, desca, energies, x, 1, 1, descx, &
                   work, length, real_work, real_length, integer_work, integer_length, info)
    end if
    if (info /= 0) then
      print *, "INFO =", info
      error stop
    end if
  end subroutine
end program
