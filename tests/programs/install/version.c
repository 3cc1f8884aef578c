/* Needs the installed header to compile, and the installed library to link and run. */
#include <dfwmalloc.h>
#include <stdio.h>

int main(void) {
    puts(dfwmalloc_version_string());
    return 0;
}
