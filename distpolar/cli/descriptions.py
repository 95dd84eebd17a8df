"""What each command's --help says before and after its flags."""

from typing import NamedTuple


class Description(NamedTuple):
    """The help of one command.

    `operands` follow its name in the usage line, and `purpose` is its line in the list of commands. `about`
    stands before its flags, and `example` after them.
    """

    operands: str
    purpose: str
    about: str
    example: str


_HAMILTONIAN = "H = [[A, B], [−conj B, −conj A]], with a Hermitian A and a symmetric B"

COMMANDS = {
    "polar": Description(
        operands="INPUT [B]",
        purpose="writes W and S of A = WS",
        about="""\
It solves A = WS, the generalized polar decomposition. For a signature Σ, which is a diagonal
matrix of ±1, W satisfies WᴴΣW = Σ, and S = ΣSᴴΣ has its eigenvalues in the right half-plane.
For Σ = I, that is the usual polar decomposition.""",
        example="mpirun -n 4 distpolar polar example3.h5 --out factors.h5",
    ),
    "sign": Description(
        operands="INPUT [B]",
        purpose="writes the sign function W",
        about="""\
It computes W = sign A, which has the eigenvectors of A, and the eigenvalues 1 and −1 by the sign
of their real parts. If A = ΣAᴴΣ for a signature Σ, giving that makes it several times cheaper.""",
        example="mpirun -n 4 distpolar sign example3.h5 --signature half --out sign.h5",
    ),
    "eig": Description(
        operands="INPUT [B]",
        purpose="writes all eigenpairs of a definite pseudosymmetric matrix",
        about="""\
It solves AV = V diag(values), where Σ(A − split·I) is Hermitian and positive definite for a
signature Σ. The values are real and ascend, and VᴴΣV = diag(sign(values − split)).""",
        example="mpirun -n 4 distpolar eig example3.h5 --out eigenpairs.h5",
    ),
    "bse": Description(
        operands="INPUT [B]",
        purpose="writes the excitations of blocks A and B, and their spectrum",
        about=f"""\
It solves the Bethe–Salpeter or linear-response problem H [X; Y] = [X; Y] Ω for
{_HAMILTONIAN}.
The excitation energies Ω are the positive eigenvalues. With dipoles, it also gives spectra.""",
        example="mpirun -n 4 distpolar bse benzene.npz --count 20 --out lowest.h5 --spectrum lowest.csv",
    ),
    "spectrum": Description(
        operands="INPUT [B] --out FILE.csv",
        purpose="writes the absorption of blocks A and B without their excitations, or that of a bse result",
        about=f"""\
It computes the absorption and the dielectric function of
{_HAMILTONIAN}.
The Lanczos method needs no eigenvector, and bounds its own error. Given a result of bse, it
redraws the curves from that.""",
        example="mpirun -n 4 distpolar spectrum benzene.npz --broadening 0.3eV --out spectrum.csv",
    ),
    "generate": Description(
        operands="KIND",
        purpose="writes a gallery matrix and its signature",
        about="""\
It writes a test matrix. example1 is pseudosymmetric and indefinite, example2 has known factors,
example3 is definite, general is for Σ = I, and excitonic has blocks A and B with dipoles.""",
        example="distpolar generate example3 --size 1000 --condition 1e8",
    ),
    "convert": Description(
        operands="INPUT [B]",
        purpose="writes any input as HDF5",
        about="It copies any input to HDF5, which all ranks can read at once. The entries stay as they are.",
        example="distpolar convert benzene.npz --out blocks.h5",
    ),
    "verify": Description(
        operands="RESULT [INPUT [B]]",
        purpose="rechecks a stored result against its input",
        about="It forms the residuals of a stored result in full, by default with the input that it records.",
        example="mpirun -n 4 distpolar verify lowest.h5",
    ),
    "example": Description(
        operands="[NAME]",
        purpose="writes an example or a batch template to this folder",
        about="It writes an example Hamiltonian, a script or a batch template to this folder.",
        example="distpolar example benzene",
    ),
    "library": Description(
        operands="FOLDER",
        purpose="builds the library for programs in C and Fortran",
        about="""\
It builds libdistpolar.so for this installation, with its header and its Fortran module, and
libdistpolar_bsepack.so, which takes the place of BSEPACK. It needs cffi and a C compiler, which
is cc unless CC names another.""",
        example="distpolar library lib",
    ),
    "study": Description(
        operands="[INPUT [B]]",
        purpose="runs a scaling study, and plots it",
        about="""\
It runs a strong- or weak-scaling study, keeps each run's report, and plots it. The same command
finishes an interrupted study. In a weak-scaling study the sizes are those for the fewest ranks,
and grow so that the flops per rank stay fixed. Without an INPUT, it generates its matrices. The
input must come before --ranks and --methods, which take lists.

With --submit, it hands each missing point to the batch system, as with
--submit "sbatch -n {ranks}" --mpirun srun. When those jobs are done, run it again for the plot.

With --simulate, a point with more ranks than cores is run, recorded, and replayed as if each rank
had a core. That shows on a laptop how many ranks a job can use.""",
        example="distpolar study --ranks 1 4 16 --sizes 2048 --simulate --repeats 1",
    ),
}
