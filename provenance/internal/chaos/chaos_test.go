package chaos

import "testing"

func TestFaultsComeAtTheirRatesAndFollowTheSeed(t *testing.T) {
	const calls = 20_000
	rates, counts, same := Rates{Timeout: 100_000, Drop: 200_000, Corrupt: 50_000, Latency: 300_000}, map[Fault]int{}, 0
	for i := range uint64(calls) {
		fault, delay := rates.Draw(42, i)
		if counts[fault]++; (delay > 0) != (fault == Latency) {
			t.Fatalf("%q has the delay %s", fault, delay)
		}
		if other, _ := rates.Draw(43, i); other == fault {
			same++
		}
		if off, _ := (Rates{}).Draw(42, i); off != "" {
			t.Fatal("a fault came unasked")
		}
	}
	for fault, want := range map[Fault]int{Timeout: 2000, Drop: 4000, Corrupt: 1000, Latency: 6000, "": 7000} {
		if got := counts[fault]; got < want*9/10 || got > want*11/10 {
			t.Errorf("%q came %d times, want about %d", fault, got, want)
		}
	}
	if same > calls/3 {
		t.Errorf("another seed gave the same fault %d times", same)
	}
	if rates.Check() != nil || (Rates{Drop: 1 << 31, Timeout: 1 << 31}).Check() == nil {
		t.Error("Check misjudges the sum")
	}
}
