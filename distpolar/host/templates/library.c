/* The way from a host's call into Python. It leaves the state of the host's process as it was.
 *
 * It calls no MPI and includes no mpi.h, so one build serves hosts on any MPI that mpi4py can use.
 */
#include <Python.h>

#include <dlfcn.h>
#include <fenv.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#include "call.h"

static const char python_executable[] = $executable;
static const char *const python_path[] = {$path};

/* cffi generates this function. It calls distpolar.host.calls.serve. */
void distpolar_serve(distpolar_call *call, distpolar_report *report);

/* These are null unless the host has them. A static BLACS has only those that the host calls. */
extern void Cblacs_gridinfo(int, int *, int *, int *, int *) __attribute__((weak));
extern void blacs_gridinfo_(const int *, int *, int *, int *, int *) __attribute__((weak));
extern int omp_get_max_threads(void) __attribute__((weak));
extern void omp_set_num_threads(int) __attribute__((weak));

/* What Python, or a library that it loads, might change. */
typedef struct {
    fenv_t floating_point;
    struct sigaction actions[NSIG];
    int openmp_threads;
} host_state;

/* Save the host's state, and turn floating-point traps off. LAPACK counts on infinities and NaN. */
static void enter(host_state *state)
{
    fegetenv(&state->floating_point);
    fesetenv(FE_DFL_ENV);
    for (int number = 1; number < NSIG; number++)
        sigaction(number, NULL, &state->actions[number]);
    state->openmp_threads = omp_get_max_threads ? omp_get_max_threads() : 0;
}

static void leave(const host_state *state)
{
    if (state->openmp_threads && omp_set_num_threads)
        omp_set_num_threads(state->openmp_threads);
    for (int number = 1; number < NSIG; number++) {
        struct sigaction present;
        int is_valid = sigaction(number, NULL, &present) == 0;
        if (is_valid && present.sa_handler != state->actions[number].sa_handler)
            sigaction(number, &state->actions[number], NULL);
    }
    fesetenv(&state->floating_point);
}

/* Why Python could not be started. It is empty if all went well. */
static char start_failure[sizeof ((distpolar_report *)0)->message];

static void note_failure(const char *reason)
{
    snprintf(start_failure, sizeof start_failure, "distpolar could not start in %s: %s", python_executable,
             reason ? reason : "the reason is not known");
}

static PyStatus append_to_path(PyConfig *config, const char *folder)
{
    wchar_t *wide = Py_DecodeLocale(folder, NULL);
    if (!wide)
        return PyStatus_NoMemory();
    PyStatus status = PyWideStringList_Append(&config->module_search_paths, wide);
    PyMem_RawFree(wide);
    return status;
}

/* An isolated Python ignores PYTHONHOME and PYTHONPATH, and leaves the locale and C's streams alone. */
static PyStatus initialize_python(void)
{
    PyPreConfig preconfig;
    PyPreConfig_InitIsolatedConfig(&preconfig);
    preconfig.utf8_mode = 1;
    PyStatus status = Py_PreInitialize(&preconfig);
    if (PyStatus_Exception(status))
        return status;

    PyConfig config;
    PyConfig_InitIsolatedConfig(&config);
    config.module_search_paths_set = 1;
    status = PyConfig_SetBytesString(&config, &config.executable, python_executable);
    size_t folders = sizeof python_path / sizeof *python_path;
    for (size_t i = 0; i < folders && !PyStatus_Exception(status); i++)
        status = append_to_path(&config, python_path[i]);
    if (!PyStatus_Exception(status))
        status = Py_InitializeFromConfig(&config);
    PyConfig_Clear(&config);
    return status;
}

/* The file of the shared library that holds this function. */
static const char *file_of(void *function)
{
    Dl_info info;
    return dladdr(function, &info) ? info.dli_fname : "";
}

static void note_python_error(void)
{
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    PyErr_NormalizeException(&type, &error, &traceback);
    PyObject *text = PyObject_Str(error);
    note_failure(text ? PyUnicode_AsUTF8(text) : NULL);
    PyErr_Clear();
    Py_XDECREF(text);
    Py_XDECREF(type);
    Py_XDECREF(error);
    Py_XDECREF(traceback);
}

/* cffi could start Python too, but it would print a traceback where we owe the host a message. */
static void start_python(void)
{
    if (!Py_IsInitialized()) {
        if (access(python_executable, F_OK) != 0) {
            note_failure("that Python is gone; build the library again");
            return;
        }
        /* Extension modules need Python's symbols, also if the host has opened us with RTLD_LOCAL. */
        dlopen(file_of((void *)Py_IsInitialized), RTLD_NOW | RTLD_NOLOAD | RTLD_GLOBAL);
        PyStatus status = initialize_python();
        if (PyStatus_Exception(status)) {
            note_failure(status.err_msg);
            return;
        }
        PyEval_SaveThread();
    }

    PyGILState_STATE lock = PyGILState_Ensure();
    PyObject *module = PyImport_ImportModule("distpolar.host.start");
    PyObject *result = NULL;
    if (module)
        result = PyObject_CallMethod(module, "prepare", "y", file_of((void *)start_python));
    if (!result)
        note_python_error();
    Py_XDECREF(result);
    Py_XDECREF(module);
#if PY_VERSION_HEX < 0x030C0000
    /* At its first call, cffi takes this type's version tag as a lock, and needs it to be 0. Importing
     * SciPy has set it, and this clears it. */
    PyType_Modified(&PyCapsule_Type);
#endif
    PyGILState_Release(lock);
}

/* Ask the host's BLACS for the grid of matrix A. */
static void find_place(distpolar_call *call)
{
    distpolar_place *place = &call->place;
    *place = (distpolar_place){-1, -1, -1, -1};
    call->has_blacs = Cblacs_gridinfo || blacs_gridinfo_;
    int context = call->a.descriptor ? call->a.descriptor[DESCRIPTOR_CTXT] : -1;
    if (context < 0)
        return;
    if (blacs_gridinfo_)
        blacs_gridinfo_(&context, &place->rows, &place->columns, &place->row, &place->column);
    else if (Cblacs_gridinfo)
        Cblacs_gridinfo(context, &place->rows, &place->columns, &place->row, &place->column);
}

int distpolar_run(distpolar_call *call, distpolar_report *report)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    distpolar_report outcome = {
        .status = DISTPOLAR_FAILURE, .iterations = -1, .zero_modes = -1, .seconds = -1, .residual = -1,
        .orthogonality = -1, .energy_error = -1, .complete_below = -1,
    };
    host_state state;

    /* Python takes SIGINT when it starts, so the host gets that back before the long work. */
    enter(&state);
    pthread_once(&once, start_python);
    leave(&state);

    if (start_failure[0]) {
        memcpy(outcome.message, start_failure, sizeof outcome.message);
    } else {
        find_place(call);
        enter(&state);
        distpolar_serve(call, &outcome);
        leave(&state);
    }
    if (report)
        *report = outcome;
    return outcome.status;
}

$routines
