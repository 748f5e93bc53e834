package link

import (
	"math"
	"math/rand/v2"
	"testing"
)

func (h *history) hear(random *rand.Rand, seq *uint16, hellos int, delivery float64) {
	for range hellos {
		if *seq++; random.Float64() < delivery {
			h.record(*seq, historyLength)
		}
	}
}

func TestDeliveryIsSteadyAndFollowsAChange(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var h history
	seq := uint16(65000) // wraps around
	for _, c := range []struct {
		hellos           int
		delivery, within float64
	}{{1000, 1, 0.01}, {32, 0.4, 0.2}, {1000, 0.4, 0.08}, {40, 1, 0.15}, {1000, 0.1, 0.05}} {
		h.hear(random, &seq, c.hellos, c.delivery)
		if got := h.delivery(); math.Abs(got-c.delivery) > c.within {
			t.Errorf("after %d hellos at %v, the estimate is %.2f", c.hellos, c.delivery, got)
		}
	}
}

func TestOvertakenHelloIsNoLoss(t *testing.T) {
	var h history
	for _, seq := range []uint16{1, 2, 4, 3, 3, 5} {
		if fresh := h.record(seq, historyLength); fresh != (seq != 3) {
			t.Errorf("hello %d: fresh is %v", seq, fresh)
		}
	}
	if h.arrived() != 5 || h.length != 5 {
		t.Errorf("%d of %d arrived", h.arrived(), h.length)
	}
}

func TestRatesSurviveTheWire(t *testing.T) {
	for _, kbit := range []uint32{0, minKbit, 1000, maxMeasuredKbit, maxDriverKbit} {
		if got := decodeRate(encodeRate(kbit)); float64(got) < 0.99*float64(kbit) || float64(got) > 1.08*float64(kbit) {
			t.Errorf("%d kbit/s arrives as %d", kbit, got)
		}
	}
}

func TestRateComesFromTheBestSource(t *testing.T) {
	wired := &device{Device: Device{WiredKbit: 10_000_000}}
	for name, c := range map[string]struct {
		rate   rate
		device *device
		want   uint32
	}{
		"driver":               {rate{driver: 300_000, samples: [3]uint32{5000}}, &device{}, 300_000},
		"best train":           {rate{samples: [3]uint32{4000, 9000, 5000}}, &device{}, 9000},
		"fast cable":           {rate{samples: [3]uint32{maxMeasuredKbit}}, wired, maxDriverKbit},
		"radio behind a cable": {rate{samples: [3]uint32{2000}}, wired, 2000},
	} {
		if got := c.rate.kbit(c.device); got != c.want {
			t.Errorf("%s: %d kbit/s, want %d", name, got, c.want)
		}
	}
}
