# Sets `prefix` (where the files will be used), `root` (where they are written) and `manifest`.
case $PREFIX in
    /* | '') prefix=$PREFIX ;;
    \~ | \~/*) prefix=$HOME${PREFIX#?} ;;
    *) prefix=$PWD/$PREFIX ;;
esac
prefix=${prefix%/}
root=${DESTDIR:-}$prefix
manifest=$root/share/doc/dfwmalloc/installed-files
