package link

import (
	"math"
	"math/bits"
)

const (
	// historyLength is about twenty idle minutes. A shorter memory is so noisy
	// that chance picks the paths.
	historyLength = 256
	// A real change is looked for in recent stretches of these lengths.
	shortestStretch, longestStretch = 8, 32
)

// history records which of a neighbour's hellos arrived.
type history struct {
	bits   [historyLength / 64]uint64 // the newest is the lowest bit of the first
	length int
	seq    uint16
	synced bool
}

// record notes a hello, and at most maxMissed that its number shows were lost.
// It reports false for one that was overtaken.
func (h *history) record(seq uint16, maxMissed int) bool {
	gap := int(int16(seq - h.seq))
	switch {
	case !h.synced || gap > historyLength || gap < -longestStretch:
		gap = 1 // its numbering has started afresh
	case gap <= 0:
		if -gap < h.length {
			h.bits[0] |= 1 << -gap
		}
		return false
	}
	h.seq, h.synced = seq, true
	for range min(gap-1, maxMissed) {
		h.push(0)
	}
	h.push(1)
	for stretch := shortestStretch; stretch <= longestStretch; stretch *= 2 {
		if h.changedIn(stretch) {
			h.bits, h.length = [len(h.bits)]uint64{h.last(stretch)}, stretch
		}
	}
	return true
}

func (h *history) unsync() { h.synced = false }

func (h *history) push(bit uint64) {
	for i, word := range h.bits {
		h.bits[i], bit = word<<1|bit, word>>63
	}
	h.length = min(h.length+1, historyLength)
}

func (h *history) last(stretch int) uint64 { return h.bits[0] & (1<<stretch - 1) }

func (h *history) arrived() int {
	count := 0
	for _, word := range h.bits {
		count += bits.OnesCount64(word)
	}
	return count
}

// delivery estimates the share that arrives. A link has to earn a good figure:
// a short history counts for less.
func (h *history) delivery() float64 { return estimate(h.arrived(), h.length) }

// changedIn reports whether recent hellos differ from the older ones by more than
// chance explains. The older ones then describe a link that no longer exists.
func (h *history) changedIn(stretch int) bool {
	older := h.length - stretch
	if older < 2*shortestStretch {
		return false
	}
	recent := bits.OnesCount64(h.last(stretch))
	p := estimate(h.arrived()-recent, older)
	expected := float64(stretch) * p
	deviation := math.Sqrt(expected * (1 - p) * float64(h.length) / float64(older))
	return math.Abs(float64(recent)-expected) > 3.5*deviation+1.5
}

// estimate is Laplace's rule of succession.
func estimate(successes, trials int) float64 { return float64(successes+1) / float64(trials+2) }

// improbableRun is the number of losses in a row that chance produces no more
// often than odds.
func improbableRun(loss, odds float64) int {
	return int(math.Ceil(math.Log(odds) / math.Log(min(max(loss, odds), 0.99))))
}
