package main

import (
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace/millrace"
	"github.com/millrace/millrace/internal/testkit/check"
)

func inspect(t *testing.T, status int, args ...string) string {
	t.Helper()
	var stdout, stderr strings.Builder
	got := run(t.Context(), args, &stdout, &stderr)
	check.That(t, got == status, "%q exited with %d: %s", args, got, &stderr)
	return stdout.String()
}

func dumped(t *testing.T, status int, args ...string) (bodies []string) {
	t.Helper()
	for text := range strings.Lines(inspect(t, status, append([]string{"dump"}, args...)...)) {
		l := line{Body: new("")}
		check.OK(t, json.Unmarshal([]byte(text), &l))
		bodies = append(bodies, *l.Body+string(l.BodyBase64))
	}
	return bodies
}

func TestInspect(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir, all := t.TempDir(), []string{"text\n\x00", "\xff\xfe", "last"}
		s, err := millrace.Open(dir, nil)
		check.OK(t, err)
		var r millrace.Receipt
		for i, body := range all {
			r, err = s.Put(t.Context(), millrace.Message{Topic: "orders", Body: []byte(body), Keys: []string{"odd", "even"}[1-i%2:][:1]})
			check.OK(t, err)
			time.Sleep(time.Hour)
		}
		check.Equal(t, dumped(t, 0, dir), all)
		check.Equal(t, dumped(t, 0, dir, "-topic", "orders", "-offset", "1", "-limit", "1"), all[1:2])
		check.Equal(t, dumped(t, 0, "-since", "2000-01-01T01:00:00Z", "-until", "2000-01-01T02:00:00Z", dir), all[1:2])
		check.Equal(t, dumped(t, 0, "-key", "odd", dir), all[1:2])
		check.Equal(t, dumped(t, 0, "-id", r.ID(), dir), all[2:])
		check.That(t, strings.Contains(inspect(t, 0, "stats", dir), `"Next": 3`), "stats lacks the queue")
		inspect(t, 3, "repair", dir) // it is open
		check.OK(t, s.Close())

		check.Flip(t, check.Segment(dir, 0), 90, 0)
		check.Equal(t, dumped(t, 1, dir), all[1:])
		check.That(t, strings.Contains(inspect(t, 1, "verify", dir), `"To": 1`), "verify lacks the loss")
		inspect(t, 0, "repair", dir)
		inspect(t, 0, "verify", dir)

		inspect(t, 0, "-h")
		for _, args := range [][]string{nil, {"stats"}, {"what", dir}, {"dump", "-since", "noon", dir}} {
			inspect(t, 2, args...)
		}
		for _, args := range [][]string{{"stats", filepath.Join(dir, "none")}, {"dump", "-topic", "none", dir}, {"dump", "-id", "none", dir}} {
			inspect(t, 3, args...)
		}
	})
}
