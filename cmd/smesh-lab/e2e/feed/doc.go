// Package feed has a node upgrade itself from a feed, through the mesh.
// `make test-packages` runs it.
package feed
