// The function that Python looks for in a module of this name. The rest is compiled only once.
#ifdef _WIN32
#define LRPD_EXPORT __declspec(dllexport)
#else
#define LRPD_EXPORT __attribute__((visibility("default")))
#endif

extern "C" {
struct _object;  // PyObject
_object* PyInit_kernels();
LRPD_EXPORT _object* LRPD_ENTRY() { return PyInit_kernels(); }
}
