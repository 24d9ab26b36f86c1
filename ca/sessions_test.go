package ca

import (
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/registry"
)

func (f *fixture) invite(by registry.Operator) string {
	f.t.Helper()
	invitation, _, err := f.Sessions().Invite(f.t.Context(), by)
	check(f.t, err)
	return invitation
}

func (f *fixture) signIn(by registry.Operator) string {
	f.t.Helper()
	session, _, err := f.Sessions().Start(f.t.Context(), f.invite(by))
	check(f.t, err)
	return session
}

func (f *fixture) wantSession(what, session string, want Code) {
	f.t.Helper()
	_, err := f.Sessions().Operator(f.t.Context(), session)
	wantCode(f.t, what, err, want)
}

func TestAnInvitationStartsOneSessionHoweverManyRaceForIt(t *testing.T) {
	f := newFixture(t)
	invitation := f.invite(f.admin)
	f.wantSession("an invitation as a session", invitation, NotFound)
	var started atomic.Int32
	var racers sync.WaitGroup
	for range 8 {
		racers.Go(func() {
			if _, _, err := f.Sessions().Start(t.Context(), invitation); err == nil {
				started.Add(1)
			} else {
				wantCode(t, "a loser", err, NotFound)
			}
		})
	}
	racers.Wait()
	wantEqual(t, "sessions", started.Load(), 1)
	last := must(f.EventsBefore(t.Context(), 1<<62))[0]
	wantEqual(t, "the last act", last.Actor+" "+last.Action, actor(f.admin)+" operator.sign-in")

	_, _, err := f.Sessions().Start(t.Context(), f.signIn(f.admin))
	wantCode(t, "a session as an invitation", err, NotFound)
}

func TestSessionsEndWithTimeSignOutDismissalAndNumber(t *testing.T) {
	f := newFixture(t)
	auditor := f.appointAuditor("auditor")
	late, session := f.invite(auditor), f.signIn(auditor)
	f.restart()
	f.advance(5 * time.Minute)
	_, _, err := f.Sessions().Start(t.Context(), late)
	wantCode(t, "an invitation after five minutes", err, NotFound)
	wantEqual(t, "the session's operator", must(f.Sessions().Operator(t.Context(), session)).Name, "auditor")
	f.advance(55 * time.Minute)
	f.wantSession("after an hour", session, NotFound)

	session = f.signIn(auditor)
	check(t, f.Sessions().End(t.Context(), session))
	f.wantSession("after signing out", session, NotFound)

	admins, sessions := f.signIn(f.admin), []string{}
	for range 9 {
		f.advance(time.Second)
		sessions = append(sessions, f.signIn(auditor))
	}
	f.wantSession("the oldest of nine", sessions[0], NotFound)
	f.wantSession("the second of nine", sessions[1], "")
	f.wantSession("another operator's", admins, "")

	unused := f.invite(auditor)
	must(f.Dismiss(t.Context(), f.admin, "auditor"))
	f.wantSession("after dismissal", sessions[8], NotFound)
	_, _, err = f.Sessions().Start(t.Context(), unused)
	wantCode(t, "an invitation after dismissal", err, NotFound)
}

func TestARestoreBringsNoSessionBack(t *testing.T) {
	f := newFixture(t)
	session, backup := f.signIn(f.admin), filepath.Join(t.TempDir(), "backup")
	must(Backup(t.Context(), f.config, backup))
	check(t, f.Sessions().End(t.Context(), session))
	f.stop()
	f.config.Database = newDatabase(t)
	must(Restore(t.Context(), f.config, Restoration{Backup: backup}))
	f.restart()
	f.wantSession("ended after the backup", session, NotFound)
}
