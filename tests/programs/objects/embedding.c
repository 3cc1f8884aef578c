// Embeds Python, and uses the type `type`, which the loader then copies out of the library into the program.
#include <Python.h>

int main(int count, char **arguments) {
    if (count == 1) {
        puts("ready");
        fflush(stdout);
        return getchar();
    }
    volatile unsigned long flags = PyType_Type.tp_flags;
    (void)flags;
    return Py_BytesMain(count, arguments);
}
