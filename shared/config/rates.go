package config

import "slices"

// Capped reports whether the network's clients have a cap.
func (n Network) Capped() bool { return n.DownMbit > 0 || n.UpMbit > 0 }

// HasCaps reports whether any network's have.
func (s Settings) HasCaps() bool { return slices.ContainsFunc(s.Networks, Network.Capped) }

// Shared reports whether the gateway holds the line's queue, in either direction.
func (u Uplink) Shared() bool { return u.DownMbit > 0 || u.UpMbit > 0 }

// lineRate is in Mbit/s. A slower one is a mistake that would stop all traffic.
var lineRate = kind[float64]{"0, or a number from 0.05 to 100000", func(text string) (float64, bool) {
	mbit, ok := fraction(0, 100_000).parse(text)
	return mbit, ok && (mbit == 0 || mbit >= 0.05)
}, fraction(0, 0).format}
