#!/bin/sh
# Runs examples/fragment.c on DFWMalloc, dumps its heap and draws it. `make demo` builds what it needs.
set -eu
dist=$PWD/target/dist
demo=target/demo
mkdir -p $demo
${CC:-cc} -O1 -fno-builtin -pthread examples/fragment.c -o $demo/fragment

# The program prints a line when its heap is ready. The library goes by name, as its path may have spaces.
rm -f $demo/ready && mkfifo $demo/ready
DFWMALLOC_FRAGTOOL=1 LD_LIBRARY_PATH="$dist/lib" LD_PRELOAD=libdfwmalloc-fragtool.so $demo/fragment > $demo/ready &
pid=$!
trap 'kill $pid; rm -f $demo/ready' EXIT
trap 'exit 130' INT TERM
read -r _ < $demo/ready

"$dist/bin/dfwmalloc-fragtool" $pid > $demo/dump.txt
"$dist/bin/dfwmalloc-svg" $demo/dump.txt > $demo/heap.svg
"$dist/bin/dfwmalloc-fragtool" report $demo/dump.txt

echo
echo "The dump is in $demo/dump.txt"
echo "The picture is in $PWD/$demo/heap.svg"
