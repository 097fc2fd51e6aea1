// An HTTP server that mixes what it is sent into a number in its memory.
package main

import (
	"fmt"
	"net/http"
)

func main() {
	value := 1
	panic(http.ListenAndServe(":8080", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		value = (value*31 + len(r.URL.Path)) % 1000003
		fmt.Fprint(w, value)
	})))
}
