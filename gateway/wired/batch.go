package wired

import "sync"

// batch is the room that wireguard-go has offered for packets.
type batch struct {
	buffers       [][]byte
	sizes         []int
	offset, count int
}

func (b *batch) full() bool { return b.count == len(b.buffers) }

func (b *batch) next(size int) []byte {
	b.sizes[b.count] = size
	b.count++
	return b.buffers[b.count-1][b.offset:][:size]
}

// maxBacklog holds the fragments of the largest segment on the narrowest path.
const maxBacklog = 2048

// backlog is a queue of packets, for any goroutine.
type backlog struct {
	mu      sync.Mutex
	packets [][]byte
}

func (q *backlog) add(packets ...[]byte) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.packets) < maxBacklog {
		q.packets = append(q.packets, packets...)
	}
}

func (q *backlog) waits() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.packets) > 0
}

func (q *backlog) moveTo(b *batch) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for ; len(q.packets) > 0 && !b.full(); q.packets = q.packets[1:] {
		copy(b.next(len(q.packets[0])), q.packets[0])
	}
}
