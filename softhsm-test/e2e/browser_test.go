package e2e

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	cdplog "github.com/chromedp/cdproto/log"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
)

// A browser is a headless Chromium that reaches only loopback, and is worked by keyboard.
type browser struct {
	t   *testing.T
	ctx context.Context
}

// newBrowser starts one that accepts the given TLS certificate. A breach of the content policy fails the test.
func newBrowser(t *testing.T, server *x509.Certificate) browser {
	key := sha256.Sum256(server.RawSubjectPublicKeyInfo)
	options := []chromedp.ExecAllocatorOption{
		chromedp.Headless, chromedp.DisableGPU, chromedp.NoFirstRun, chromedp.WSURLReadTimeout(3 * time.Minute),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.Flag("ignore-certificate-errors-spki-list", base64.StdEncoding.EncodeToString(key[:])),
	}
	for _, flag := range []string{"disable-quic", "disable-background-networking", "disable-component-update", "disable-sync", "disable-dev-shm-usage", "no-proxy-server"} {
		options = append(options, chromedp.Flag(flag, true))
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx, chromedp.WithErrorf(t.Logf))
	t.Cleanup(cancel)
	Check(t, chromedp.Listen(ctx, func(event any) {
		if added, ok := event.(*cdplog.EventEntryAdded); ok && added.Entry.Source == cdplog.EntrySourceSecurity {
			t.Errorf("the browser says: %s", added.Entry.Text)
		}
	}))
	return browser{t, ctx}
}

func (b browser) run(action chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	Check(b.t, chromedp.Do(b.ctx, action))
}

// load does what leads to another page, and waits for it.
func (b browser) load(action chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	_, err := chromedp.RunResponse(b.ctx, action)
	Check(b.t, err)
}

func (b browser) open(url string) { b.t.Helper(); b.load(chromedp.Navigate(url)) }

func (b browser) evaluate(expression string) string {
	return Must(chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")")))
}

// tabTo presses Tab until the focus is on what has this text or label.
func (b browser) tabTo(name string) {
	b.t.Helper()
	for range 100 {
		focused := b.evaluate(`(e => e.matches("a, button") ? e.innerText : e.labels?.[0]?.innerText ?? "")(document.activeElement)`)
		if strings.HasPrefix(focused, name) {
			return
		}
		b.run(chromedp.KeyEvent(kb.Tab))
	}
	b.t.Fatalf("the keyboard does not reach %q in:\n%s", name, b.evaluate("document.body.innerText"))
}

func (b browser) press(name string) { b.t.Helper(); b.tabTo(name); b.load(chromedp.KeyEvent(kb.Enter)) }

// paste puts text into a field all at once.
func (b browser) paste(label, text string) {
	b.t.Helper()
	b.tabTo(label)
	Must(chromedp.Call(b.ctx, input.InsertText, input.InsertTextParams{Text: text}))
}

func (b browser) choose(label, option string) {
	b.t.Helper()
	b.tabTo(label)
	b.run(chromedp.KeyEvent(option))
}

// shows checks the page's visible text, and that nobody's text has become markup.
func (b browser) shows(wanted ...string) {
	b.t.Helper()
	text := b.evaluate("document.body.innerText")
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			b.t.Errorf("%q is not in:\n%s", want, text)
		}
	}
	if b.evaluate(`document.querySelector("script, img, marquee, [style]")`) != "null" || strings.Contains(text, "\u202e") {
		b.t.Errorf("someone's text acts on the page:\n%s", b.evaluate("document.body.innerHTML"))
	}
}

// fits checks the page on a dark phone and a light desktop. With
// WCAD_TEST_SCREENSHOTS set to a folder, it leaves a picture of each there.
func (b browser) fits(name string) {
	b.t.Helper()
	for _, screen := range []struct {
		scheme string
		width  int64
	}{{"dark", 360}, {"light", 1100}} {
		b.run(chromedp.EmulateViewport(screen.width, 640))
		preference := []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: screen.scheme}}
		Must(chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: preference}))
		if b.evaluate("document.documentElement.scrollWidth > document.documentElement.clientWidth") != "false" {
			b.t.Errorf("%s scrolls sideways at %d pixels", name, screen.width)
		}
		if got := b.evaluate(`getComputedStyle(document.body).backgroundColor.match(/\d+/)[0] < 128 ? "dark" : "light"`); got != screen.scheme {
			b.t.Errorf("%s is %s for one who prefers %s", name, got, screen.scheme)
		}
		if dir := os.Getenv("WCAD_TEST_SCREENSHOTS"); dir != "" {
			picture := Must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100)))
			Check(b.t, os.WriteFile(filepath.Join(dir, name+"-"+screen.scheme+".png"), picture, 0o600))
		}
	}
}
