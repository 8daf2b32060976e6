// Package sorted is the stable sort of the code that runs on routers. That of package
// slices is compiled anew for each type, which costs a router 7 KiB of flash each time.
package sorted

import (
	"iter"
	"slices"
	"sort"
)

// InPlace is slices.SortStableFunc.
func InPlace[S ~[]E, E any](s S, compare func(a, b E) int) {
	if len(s) > 1 {
		sort.SliceStable(s, func(i, j int) bool { return compare(s[i], s[j]) < 0 })
	}
}

// From is slices.SortedStableFunc.
func From[E any](values iter.Seq[E], compare func(a, b E) int) []E {
	s := slices.Collect(values)
	InPlace(s, compare)
	return s
}
