/* Makes the system look like another one. The library finds the program's definitions first. */
#include <sys/auxv.h>

#ifdef VERSION
const char *gnu_get_libc_version(void) { return VERSION; }
#else
unsigned long getauxval(unsigned long key) { return key == AT_PAGESZ ? 16384 : 0; }
#endif

int main(void) { return 0; }
