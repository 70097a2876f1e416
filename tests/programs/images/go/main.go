// A server on net/http. make-image describes the requests.
package main

import (
	cryptorand "crypto/rand"
	"encoding/hex"
	"encoding/json"
	"log"
	mathrand "math/rand"
	"net/http"
	"os"
	"strconv"
)

func draw() any {
	bytes := make([]byte, 16)
	if _, err := cryptorand.Read(bytes); err != nil {
		panic(err)
	}
	return map[string]string{
		"crypto/rand": hex.EncodeToString(bytes),
		// Before Go 1.20, this starts from the same seed in every process.
		"math/rand": strconv.FormatUint(mathrand.Uint64(), 16),
	}
}

func facts() any {
	result := map[string]any{"pid": os.Getpid(), "variable": nil, "secret": nil}
	if word, found := os.LookupEnv("WORD"); found {
		result["variable"] = word
	}
	if secret, err := os.ReadFile("/run/secrets/token"); err == nil {
		result["secret"] = string(secret)
	}
	return result
}

func route(path string, answer func() any) {
	http.HandleFunc(path, func(response http.ResponseWriter, _ *http.Request) {
		response.Header().Set("Content-Type", "application/json")
		json.NewEncoder(response).Encode(answer())
	})
}

func main() {
	route("/health", func() any { return "fine" })
	route("/random", draw)
	route("/facts", facts)
	log.Fatal(http.ListenAndServe(":8080", nil))
}
