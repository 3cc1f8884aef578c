// Holds 100 MiB more for each line of input.
package main

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
)

var held [][]byte

func main() {
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); fmt.Println("ok") {
		for count := 0; count < 100000; count++ {
			held = append(held, bytes.Repeat([]byte{1}, 1000))
		}
	}
}
