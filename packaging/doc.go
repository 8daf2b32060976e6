// Package packaging holds what `make packages` puts into the .deb, .ipk and
// .apk files. Its own Go code is their tests, which `make test-packages` runs.
package packaging
