package warrant_test

import (
	"bytes"
	"context"
	"crypto"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

func signerConfig(key crypto.Signer, issuer authority) warrant.SignerConfig {
	return warrant.SignerConfig{
		Key: key, Credential: must(warrant.NewCredential(issuer.source(key), []warrant.WCACertificate{issuer.WCACertificate})),
		Now: func() time.Time { return day(20) },
	}
}

func distinctCalls(n int) []warrant.Call {
	calls := make([]warrant.Call, n)
	for i := range calls {
		calls[i] = aCall()
		calls[i].Query = fmt.Append(nil, "GET /", i)
	}
	return calls
}

func TestLargeBatchesGiveEachItemTheLibrarysResult(t *testing.T) {
	root := newRoot("root", warrant.AllDomains)
	health := root.certify("health", p256Key(), pharmacology)
	calls := distinctCalls(300)
	for i := 0; i < len(calls); i += 7 {
		calls[i].Nonce = nil
	}
	var certificates []*warrant.Certificate
	for _, key := range []crypto.Signer{ed25519Key(), p256Key()} {
		for i, result := range must(warrant.NewSigner(signerConfig(key, health))).SignBatch(t.Context(), calls) {
			if calls[i].Nonce == nil {
				wantReason(t, fmt.Sprint("call ", i), result.Err, warrant.ShortNonce)
			} else if !bytes.Equal(result.Certificate.Attestation.Signature, must(calls[i].Digest().Sign(key))) {
				t.Errorf("call %d is not signed as the standard library signs it", i)
			}
			certificates = append(certificates, result.Certificate)
		}
	}

	want := make([]warrant.Reason, len(certificates))
	for i, c := range certificates {
		switch {
		case c == nil:
			want[i] = warrant.Malformed
		case i%5 == 0:
			c.Attestation.AgentID, want[i] = "another", warrant.BadSignature
		case i%11 == 0:
			c.Attestation.Timestamp, want[i] = stamp(200), warrant.Expired
		}
	}
	verifier := offline(t, day(50), root.WCACertificate)
	for range 2 { // while the tables are being built, and with them
		for i, result := range verifier.VerifyBatch(t.Context(), certificates) {
			wantReason(t, fmt.Sprint("item ", i), result.Err, want[i])
		}
	}
}

// A heldKey stands in for an HSM, to hold signatures in flight and to fail them.
type heldKey struct {
	crypto.Signer
	asked   atomic.Int32
	answers chan error
}

func (*heldKey) Concurrency() int { return 12 }

func (k *heldKey) Sign(random io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	k.asked.Add(1)
	if err := <-k.answers; err != nil {
		return nil, err
	}
	return k.Signer.Sign(random, digest, opts)
}

func TestABatchKeepsEverySessionBusyUntilItIsCancelled(t *testing.T) {
	health := newRoot("root", warrant.AllDomains).certify("health", p256Key(), pharmacology)
	synctest.Test(t, func(t *testing.T) {
		key, lost := &heldKey{Signer: p256Key(), answers: make(chan error)}, errors.New("session lost")
		ctx, cancel := context.WithCancel(t.Context())
		done := make(chan []warrant.Result)
		go func() { done <- must(warrant.NewSigner(signerConfig(key, health))).SignBatch(ctx, distinctCalls(40)) }()
		for answered, answer := range []error{nil, lost, nil} {
			if synctest.Wait(); int(key.asked.Load())-answered != 12 {
				t.Errorf("%d asked and %d answered, with 12 sessions", key.asked.Load(), answered)
			}
			key.answers <- answer
		}
		synctest.Wait()
		cancel()
		close(key.answers)

		outcomes := map[error]int{}
		for _, result := range <-done {
			outcomes[errors.Unwrap(result.Err)]++
		}
		if outcomes[nil] != 14 || outcomes[lost] != 1 || outcomes[context.Canceled] != 25 {
			t.Errorf("outcomes: %v", outcomes)
		}
	})
}

func TestATreeAsksItsKeyOnceAndSharesItsFailure(t *testing.T) {
	key, lost := &heldKey{Signer: p256Key(), answers: make(chan error, 3)}, errors.New("session lost")
	key.answers <- lost
	close(key.answers)
	for _, result := range newTreeFixture(key).signer.SignBatch(t.Context(), distinctCalls(600)) {
		if !errors.Is(result.Err, lost) || result.Certificate != nil || key.asked.Load() != 1 {
			t.Fatalf("got %+v after %d requests", result, key.asked.Load())
		}
	}
}
