package kernel

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"smesh/shared/kernel/nft"
)

const (
	// tablePrefix starts the name of every nftables table of ours.
	tablePrefix = "smesh"
	// elementChunk keeps a list of elements under the 64 KiB of one attribute.
	elementChunk = 500
	nftBuffer    = 32 << 20
)

// tables is the wanted nftables state.
type tables struct {
	conn    *nftables.Conn
	watcher *netlink.Conn
	layouts map[nft.TableID]nft.Table
	sets    map[setKey]*elements
	// stale holds the tables that are to be replaced or deleted, and rebuild stands for all. One transaction makes that seamless.
	stale   map[nft.TableID]bool
	rebuild bool
	dirty   bool
	// built is false while the kernel may have an earlier run's tables.
	built bool
}

type setKey struct {
	table nft.TableID
	name  string
}

// elements holds a set's keys and a map's values as strings of bytes.
type elements struct {
	want map[string]string
	// had is what the kernel has under each key that has changed.
	had map[string]*string
}

// SetTable wants a table, whose name starts with "smesh". A new layout keeps
// the elements that were set, and empties dynamic sets unless it is Lasting.
func (k *Kernel) SetTable(t nft.Table) {
	if !reflect.DeepEqual(k.nft.layouts[t.TableID], t) {
		k.nft.layouts[t.TableID], k.nft.stale[t.TableID], k.nft.dirty = t, true, true
	}
}

// DeleteTable no longer wants a table, nor its elements.
func (k *Kernel) DeleteTable(id nft.TableID) {
	if _, ok := k.nft.layouts[id]; ok {
		delete(k.nft.layouts, id)
		maps.DeleteFunc(k.nft.sets, func(key setKey, _ *elements) bool { return key.table == id })
		k.nft.stale[id], k.nft.dirty = true, true
	}
}

// SetElement wants a key in a set, or with a value in a map.
func (k *Kernel) SetElement(table nft.TableID, set string, key, value []byte) {
	e := k.nft.elements(setKey{table, set})
	if old, ok := e.want[string(key)]; !ok || old != string(value) {
		k.nft.note(e, string(key))
		e.want[string(key)] = string(value)
	}
}

// DeleteElement no longer wants a key.
func (k *Kernel) DeleteElement(table nft.TableID, set string, key []byte) {
	e := k.nft.elements(setKey{table, set})
	if _, ok := e.want[string(key)]; ok {
		k.nft.note(e, string(key))
		delete(e.want, string(key))
	}
}

// Elements reads a set from the kernel.
func (k *Kernel) Elements(table nft.TableID, set string) (elements []nftables.SetElement, err error) {
	if err = k.nft.connect(); err == nil {
		elements, err = k.nft.conn.GetSetElements(&nftables.Set{Table: nftTable(table), Name: set})
	}
	if err != nil {
		k.nft.disconnect() // errors stick to a connection
	}
	return elements, err
}

// noTables reports that the kernel certainly has none of ours.
func noTables() bool {
	present, err := new(nftables.Conn).ListTables()
	return err == nil && !slices.ContainsFunc(present, ours)
}

func ours(table *nftables.Table) bool { return managed(table.Name) }

// managed reports whether a table is to be kept as wanted, or else deleted.
func managed(name string) bool {
	return strings.HasPrefix(name, tablePrefix) && !strings.HasPrefix(name, anchorName)
}

func nftTable(id nft.TableID) *nftables.Table {
	return &nftables.Table{Family: id.Family, Name: id.Name}
}

func (t *tables) elements(key setKey) *elements {
	if t.sets[key] == nil {
		t.sets[key] = &elements{want: map[string]string{}}
	}
	return t.sets[key]
}

func (t *tables) note(e *elements, key string) {
	t.dirty = true
	if _, noted := e.had[key]; noted {
		return
	}
	if e.had == nil {
		e.had = map[string]*string{}
	}
	if old, ok := e.want[key]; ok {
		e.had[key] = &old
	} else {
		e.had[key] = nil
	}
}

func (t *tables) connect() (err error) {
	if t.conn == nil {
		t.conn, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(t.prepare))
	}
	return err
}

func (t *tables) prepare(conn *netlink.Conn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var port uint32
	if err := raw.Control(func(fd uintptr) {
		GrowBuffers(int(fd), nftBuffer)
		if name, err := unix.Getsockname(int(fd)); err == nil {
			port = name.(*unix.SockaddrNetlink).Pid
		}
	}); err != nil || t.watcher == nil {
		return err
	}
	return ignoreSender(t.watcher, port)
}

// GrowBuffers enlarges a socket's buffers, past the system's limit where we may.
func GrowBuffers(fd, size int) {
	for forced, plain := range map[int]int{unix.SO_SNDBUFFORCE: unix.SO_SNDBUF, unix.SO_RCVBUFFORCE: unix.SO_RCVBUF} {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, size) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, size) // a smaller buffer still works
		}
	}
}

func (t *tables) disconnect() {
	if t.conn != nil {
		_ = t.conn.CloseLasting()
		t.conn = nil
	}
}

func (t *tables) apply() error {
	if !t.rebuild && !t.dirty {
		return nil
	}
	t.rebuild = t.rebuild || !t.built
	// A change of elements fails when someone has deleted the table.
	err := t.commit(t.queueKeeping)
	if err != nil && !t.rebuild {
		t.rebuild = true
		err = t.commit(t.queueKeeping)
	}
	// Keeping a table fails when another version has declared its sets.
	if err != nil {
		if err := t.commit(t.queueTables); err != nil {
			first, _, _ := strings.Cut(err.Error(), "\n")
			return fmt.Errorf("%w our nftables rules (%s): `doctor` names the modules that they need", ErrUnsupported, first)
		}
	}
	t.rebuild, t.dirty, t.built = false, false, true
	clear(t.stale)
	for _, e := range t.sets {
		e.had = nil
	}
	return nil
}

func (t *tables) commit(queue func() error) error {
	err := t.connect()
	if err == nil {
		err = queue()
	}
	if err == nil {
		err = t.conn.Flush()
	}
	if err != nil {
		t.disconnect() // errors stick to a connection
	}
	return err
}

func (t *tables) replaces(id nft.TableID) bool { return t.rebuild || t.stale[id] }

// queueChanges is for the elements of the tables that stay.
func (t *tables) queueChanges() error {
	for key, e := range t.sets {
		if t.replaces(key.table) {
			continue
		}
		var gone, come []nftables.SetElement
		for k, old := range e.had {
			value, wanted := e.want[k]
			if old != nil && wanted && *old == value {
				continue
			}
			if old != nil {
				gone = append(gone, nftables.SetElement{Key: []byte(k)})
			}
			if wanted {
				come = append(come, nftables.SetElement{Key: []byte(k), Val: []byte(value)})
			}
		}
		set := &nftables.Set{Table: nftTable(key.table), Name: key.name}
		if err := cmp.Or(inChunks(set, gone, t.conn.SetDeleteElements), inChunks(set, come, t.conn.SetAddElements)); err != nil {
			return err
		}
	}
	return nil
}

func inChunks(set *nftables.Set, all []nftables.SetElement, queue func(*nftables.Set, []nftables.SetElement) error) error {
	for chunk := range slices.Chunk(all, elementChunk) {
		if err := queue(set, chunk); err != nil {
			return err
		}
	}
	return nil
}

func (t *tables) queueTables() error  { return t.queueLayouts(false) }
func (t *tables) queueKeeping() error { return cmp.Or(t.queueLayouts(true), t.queueChanges()) }

func (t *tables) queueLayouts(keepLasting bool) error {
	if !t.rebuild && len(t.stale) == 0 {
		return nil
	}
	present, err := t.conn.ListTables()
	if err != nil {
		return err
	}
	for _, table := range present {
		switch id := (nft.TableID{Family: table.Family, Name: table.Name}); {
		case !ours(table) || !t.replaces(id):
		case keepLasting && t.layouts[id].Lasting:
			t.conn.FlushTable(table)
		default:
			t.conn.DelTable(table)
		}
	}
	for id, layout := range t.layouts {
		if !t.replaces(id) {
			continue
		}
		t.conn.AddTable(nftTable(layout.TableID))
		if err := t.queueContents(layout); err != nil {
			return err
		}
	}
	return nil
}

func (t *tables) queueContents(layout nft.Table) error {
	table := nftTable(layout.TableID)
	chains := make([]*nftables.Chain, len(layout.Chains))
	for i, c := range layout.Chains {
		chains[i] = &nftables.Chain{Table: table, Name: c.Name}
		if c.Hook != nil {
			chains[i].Hooknum, chains[i].Priority, chains[i].Type = c.Hook, &c.Priority, cmp.Or(c.Type, nftables.ChainTypeFilter)
		}
		t.conn.AddChain(chains[i])
	}
	for _, set := range layout.Sets {
		set.Table = table
		var all []nftables.SetElement
		for key, value := range t.elements(setKey{layout.TableID, set.Name}).want {
			all = append(all, nftables.SetElement{Key: []byte(key), Val: []byte(value)})
		}
		err := addSet(t.conn, &set)
		if layout.Lasting && !set.Dynamic {
			t.conn.FlushSet(&set)
		}
		if err := cmp.Or(err, inChunks(&set, all, t.conn.SetAddElements)); err != nil {
			return err
		}
	}
	for i, c := range layout.Chains {
		for _, rule := range c.Rules {
			if len(rule) > 0 {
				t.conn.AddRule(&nftables.Rule{Table: table, Chain: chains[i], Exprs: rule.In(table.Family)})
			}
		}
	}
	return nil
}
