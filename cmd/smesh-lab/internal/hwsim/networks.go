package hwsim

import "errors"

// JoinMesh puts the radio on an 802.11s network that does no forwarding of its
// own, as a backbone should be.
func (r *Radio) JoinMesh() error {
	return errors.Join(
		r.Iw("set", "type", "mp"),
		r.SetMTU(1600),
		r.Up(r.Name),
		r.Iw("mesh", "join", "backbone", "freq", "2462", "mesh_fwding=0"),
	)
}

// JoinAdHoc puts the radio on an ad hoc network. With the BSSID fixed, radios
// that start apart need not merge.
func (r *Radio) JoinAdHoc() error {
	return errors.Join(
		r.Iw("set", "type", "ibss"),
		r.Up(r.Name),
		r.Iw("ibss", "join", "smesh", "2412", "fixed-freq", "02:53:4d:00:00:01"),
	)
}

// AddMonitor gives the radio a second interface, which overhears.
func (r *Radio) AddMonitor(name string) error {
	return errors.Join(r.Iw("interface", "add", name, "type", "monitor"), r.Up(name))
}

// SetMTU sets the MTU of the radio's interface.
func (r *Radio) SetMTU(mtu int) error {
	link, err := r.Netlink.LinkByName(r.Name)
	if err != nil {
		return err
	}
	return r.Netlink.LinkSetMTU(link, mtu)
}
