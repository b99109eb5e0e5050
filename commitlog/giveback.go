package commitlog

import (
	"context"
	"errors"
	"time"
)

// The preparer gives room back when appends slow down, or the space is needed.

// flushesAreSmall reports whether flushes come too often for huge pages, each of which
// goes to the disk whole however little of it is new. The caller holds Log.mu.
func (p *preparer) flushesAreSmall() bool {
	return p.flusher.smallFlushes >= 3 && p.End()-p.durable.Load() < hugePage
}

func (p *preparer) hugePagesAreWasted() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.flushesAreSmall() && p.hasHugePagesAhead()
}

// hasHugePagesAhead is called with Log.mu held.
func (p *preparer) hasHugePagesAhead() bool {
	return p.active.hugeTo > max(p.End()-p.active.start, 0) || p.next != nil && p.next.hugeTo > 0
}

// cool gives up all the room ahead, so that it is made again from small pages.
func (p *preparer) cool() {
	p.pace.slow()
	// Room that could not be given back is made again all the same, and Close gives
	// back what is left.
	_ = errors.Join(p.recycler.dropSpares(0), p.giveBack(true))
}

// giveBack erases the next segment, and if wanted the rest of the active one.
func (p *preparer) giveBack(activeToo bool) error {
	active, next, huge, err := p.withdraw(activeToo)
	if err != nil {
		return err
	}
	err = p.erase(next, 0)
	if !activeToo {
		return err
	}
	end := p.End()
	if huge && end-p.durable.Load() < hugePage {
		// The kernel splits the huge page that holds the end only if it is clean. That is
		// worth holding appends up for one small flush. The flusher reports any failure.
		brief, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = p.Wait(brief, end)
	}
	// To erase part of a block would make it dirty again.
	return errors.Join(err, p.erase(active, roundUp(end-active.start, blockSize)))
}

// withdraw takes the room ahead away from appends. They then have to ask the preparer
// for more, and so wait until it is done with the old.
func (p *preparer) withdraw(activeToo bool) (active, next *segment, huge bool, err error) {
	p.appendMu.Lock()
	defer p.appendMu.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.refusal != nil {
		return nil, nil, false, p.refusal
	}
	active, next, huge = p.active, p.next, p.active.hugeTo > 0
	if next != nil {
		next.withdraw(0)
	}
	if activeToo {
		active.withdraw(p.End() - active.start)
	}
	p.appender.divert()
	p.ask()
	return active, next, huge, nil
}

// erase frees the blocks of a segment from a position on, and leaves zeros there. They
// have been withdrawn.
func (p *preparer) erase(s *segment, from int64) error {
	if s == nil {
		return nil
	}
	s.life.Lock()
	defer s.life.Unlock()
	p.mu.Lock()
	stale := s.stale
	p.mu.Unlock()
	if s.closed {
		return nil
	}
	var err error
	if stale {
		err = eraseRange(s.file, from, p.segmentSize)
	} else if from < p.segmentSize {
		err = s.file.Punch(from, p.segmentSize-from)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	s.stale = stale && err != nil
	s.recycled = s.stale
	return err
}

// rest gives up what only fast appends need.
func (p *preparer) rest() {
	p.pace.slow()
	err := p.recycler.shed(0)
	p.mu.Lock()
	huge, failed := p.hasHugePagesAhead(), p.refusal != nil
	p.mu.Unlock()
	if huge {
		p.cool()
	}
	if err != nil && !failed {
		p.restTimer.Reset(restAfter)
	}
}
