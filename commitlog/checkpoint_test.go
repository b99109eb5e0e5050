package commitlog

import (
	"bytes"
	"testing"

	"github.com/millrace/millrace/internal/testkit/check"
)

func TestShedCheckpointDataOutlivesClose(t *testing.T) {
	s := simulate(t)
	data := bytes.Repeat([]byte("state"), 1<<18)
	l := s.open(Options{})
	add(t, l, "before")
	at := l.End()
	check.OK(t, inner{l}.SaveCheckpoint(t.Context(), at, data))

	for range 2 { // shed by saving, and then by taking
		check.That(t, l.checkpoints.mark.Data == nil, "the data is still in memory")
		add(t, l, "after")
		check.OK(t, l.Close())
		l = s.open(Options{})
		gotAt, got := inner{l}.TakeCheckpoint()
		check.Equal(t, gotAt, at)
		check.That(t, bytes.Equal(got, data), "%d bytes came back", len(got))
	}
}

func TestTheOlderCheckpointStandsInForAShedOneThatIsLost(t *testing.T) {
	s := simulate(t)
	older := bytes.Repeat([]byte("older"), 1<<18)
	l := s.open(Options{})
	add(t, l, "first")
	check.OK(t, inner{l}.SaveCheckpoint(t.Context(), l.End(), older))
	add(t, l, "second")
	check.OK(t, inner{l}.SaveCheckpoint(t.Context(), l.End(), bytes.ToUpper(older)))
	check.OK(t, s.disk.Remove(l.checkpoints.path(l.checkpoints.newest)))
	check.OK(t, l.Close())

	recovery := s.open(Options{}).Recovery()
	check.Equal(t, recovery.BadCheckpoints, nil)
	check.That(t, bytes.Equal(recovery.Checkpoint.Data, older), "%d bytes came back", len(recovery.Checkpoint.Data))
}
