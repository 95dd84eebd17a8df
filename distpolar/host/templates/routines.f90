  subroutine distpolar_${letter}polar(comm, m, n, a, desca, sigma, column_sigma, w, descw, s, descs, options, report)
    integer(c_int), intent(in) :: comm, m, n, desca(9), descw(9)
    integer(c_int), intent(in), optional :: sigma(*), column_sigma(*), descs(9)
    $fortran_entry, intent(in) :: a(*)
    $fortran_entry, intent(inout) :: w(*)
    $fortran_entry, intent(inout), optional :: s(*)
    character(len=*), intent(in), optional :: options
    type(distpolar_report), intent(out) :: report
    integer(c_int) :: status
    interface
      integer(c_int) function in_c(comm, m, n, a, desca, sigma, column_sigma, w, descw, s, descs, options, report) &
          bind(c, name="distpolar_${letter}polar")
        import
        integer(c_int), value :: comm, m, n
        integer(c_int), intent(in), optional :: desca(9), sigma(*), column_sigma(*), descw(9), descs(9)
        $fortran_entry, intent(in) :: a(*)
        $fortran_entry, intent(inout), optional :: w(*), s(*)
        character(kind=c_char), intent(in) :: options(*)
        type(distpolar_report), intent(out) :: report
      end function
    end interface

    status = in_c(comm, m, n, a, desca, sigma, column_sigma, w, descw, s, descs, terminated(options), report)
  end subroutine

  subroutine distpolar_${letter}sign(comm, n, a, desca, sigma, w, descw, options, report)
    integer(c_int), intent(in) :: comm, n, desca(9), descw(9)
    integer(c_int), intent(in), optional :: sigma(*)
    $fortran_entry, intent(in) :: a(*)
    $fortran_entry, intent(inout) :: w(*)
    character(len=*), intent(in), optional :: options
    type(distpolar_report), intent(out) :: report
    integer(c_int) :: status
    interface
      integer(c_int) function in_c(comm, n, a, desca, sigma, w, descw, options, report) &
          bind(c, name="distpolar_${letter}sign")
        import
        integer(c_int), value :: comm, n
        integer(c_int), intent(in), optional :: desca(9), sigma(*), descw(9)
        $fortran_entry, intent(in) :: a(*)
        $fortran_entry, intent(inout) :: w(*)
        character(kind=c_char), intent(in) :: options(*)
        type(distpolar_report), intent(out) :: report
      end function
    end interface

    status = in_c(comm, n, a, desca, sigma, w, descw, terminated(options), report)
  end subroutine

  subroutine distpolar_${letter}bse(comm, n, count, a, desca, b, descb, energies, x, descx, y, descy, options, report)
    integer(c_int), intent(in) :: comm, n, count, desca(9)
    integer(c_int), intent(in), optional :: descb(9), descx(9), descy(9)
    $fortran_entry, intent(in) :: a(*)
    $fortran_entry, intent(in), optional :: b(*)
    $fortran_real, intent(inout) :: energies(*)
    $fortran_entry, intent(inout), optional :: x(*), y(*)
    character(len=*), intent(in), optional :: options
    type(distpolar_report), intent(out) :: report
    integer(c_int) :: status
    interface
      integer(c_int) function in_c(comm, n, count, a, desca, b, descb, energies, x, descx, y, descy, options, report) &
          bind(c, name="distpolar_${letter}bse")
        import
        integer(c_int), value :: comm, n, count
        integer(c_int), intent(in), optional :: desca(9), descb(9), descx(9), descy(9)
        $fortran_entry, intent(in), optional :: a(*), b(*)
        $fortran_real, intent(inout) :: energies(*)
        $fortran_entry, intent(inout), optional :: x(*), y(*)
        character(kind=c_char), intent(in) :: options(*)
        type(distpolar_report), intent(out) :: report
      end function
    end interface

    status = in_c(comm, n, count, a, desca, b, descb, energies, x, descx, y, descy, terminated(options), report)
  end subroutine
