package journal

import (
	"slices"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/record"
	"github.com/millrace/millrace/internal/state"
)

// routeRoom is what a copy's route usually takes.
const routeRoom = 96

// isRoute reports whether a property says where a record is going or has been. A copy gets its own.
func isRoute(name []byte) bool {
	switch string(name) {
	case prop.Seal, prop.CRC, prop.Target, prop.Dedup, prop.Retry, prop.Dead, prop.Reason, prop.Hops,
		prop.DelayLevel, prop.RealTopic, prop.RealQueue, prop.RetryTopic:
		return true
	}
	return false
}

// TargetOf returns the queue that a pending record is for, and in N when it is due.
func TargetOf(raw codec.Raw) (to prop.Place, ok bool) {
	return prop.ParsePlace(string(raw.Properties().Get(prop.Target)))
}

// FieldsToCopy returns a record's fields for another topic, without its route
// apart from the properties named in keep. The body is not touched, so it stays
// compressed.
func FieldsToCopy(raw codec.Raw, topic string, keep ...string) codec.Fields {
	room := make([]byte, 0, len(topic)+len(raw.Properties())+routeRoom)
	return FieldsToCopyIn(room, raw, topic, keep...)
}

// FieldsToCopyIn is FieldsToCopy, with the topic and the properties in room if they fit.
func FieldsToCopyIn(room []byte, raw codec.Raw, topic string, keep ...string) codec.Fields {
	room = append(room, topic...)
	f := raw.Fields()
	f.Topic, f.Magic = slices.Clip(room), codec.MagicV1
	f.StoreHost, f.PreparedOffset = codec.Host{}, 0
	f.SysFlag &^= record.SysTransaction
	f.Properties = room[len(room):]
	if len(topic) > record.MaxTopicV1 {
		f.Magic = codec.MagicV2
	}
	for name, value := range raw.Properties().All() {
		if !isRoute(name) || slices.Contains(keep, string(name)) {
			f.Properties = append(append(f.Properties, name...), record.NameEnd)
			f.Properties = append(append(f.Properties, value...), record.ValueEnd)
		}
	}
	return f
}

// Without returns the properties that are not unwanted.
func Without(p codec.Properties, unwanted func(name string) bool) (rest codec.Properties) {
	for name, value := range p.All() {
		if !unwanted(string(name)) {
			rest = rest.Append(string(name), string(value))
		}
	}
	return rest
}

// AddCopy adds a copy as a message for a queue of f.Topic. Its check may be nil.
func (d *Draft) AddCopy(f *codec.Fields, queue int, check Check) error {
	tagsCode := codec.TagsCode(string(f.Properties.Get(prop.Tags)))
	it, err := d.addFields(f, queue, check)
	if err != nil {
		return err
	}
	it.tagsCode = tagsCode
	return nil
}

func (d *Draft) addFields(f *codec.Fields, queue int, check Check) (*item, error) {
	f.Properties = f.Properties.AppendSeal()
	if now := d.clock.millis; d.j.aheadTo.Load() > now {
		f.PreparedOffset = now // see Arrival
	}
	buf, err := f.Append(d.buf)
	if err != nil {
		return nil, err
	}
	it, err := d.add(buf)
	if err != nil {
		return nil, err
	}
	it.queue, it.check = queue, check
	d.class, d.allowance = max(d.class, move), min(d.allowance, forDraining)
	return it, nil
}

var systemTopic = []byte(state.System)

// AddPending adds a copy that waits until due to be delivered to a queue of f.Topic.
func (d *Draft) AddPending(f *codec.Fields, queue int, due int64, check Check) error {
	topic, idHash := f.Topic, state.HashID(f.Properties.Get(prop.ID))
	f.Topic, f.Magic = systemTopic, codec.MagicV1
	f.Properties = f.Properties.Append(prop.Target, prop.Place{Topic: string(topic), Queue: queue, N: due}.String())
	it, err := d.addFields(f, queue, check)
	if err != nil {
		return err
	}
	it.pending, it.due, it.topic, it.idHash = true, due, topic, idHash
	return nil
}

// delay turns the last item, which is m and starts at start, into a pending one.
func (d *Draft) delay(m *codec.Message, start int) error {
	was := &d.items[len(d.items)-1]
	id, dedupID := was.ID, was.dedupID
	queue, err := d.j.chooseNow(&was.route, m.Topic) // since the record names it
	if err != nil {
		return err
	}
	d.scratch = append(slices.Grow(d.scratch[:0], was.size+routeRoom), d.buf[start:]...)
	raw, err := codec.Parse(d.scratch)
	if err != nil {
		return err
	}

	d.truncate(len(d.items)-1, start)
	f := raw.Fields()
	f.Topic = []byte(m.Topic)
	// A new record has no route but its seal, and the rest may grow in place.
	f.Properties = d.scratch[len(d.scratch)-len(f.Properties) : len(d.scratch)-len(record.BlankSeal)]
	if err := d.AddPending(&f, queue, record.DueAt(m.DeliverAt), nil); err != nil {
		return err
	}
	it := &d.items[len(d.items)-1]
	it.ID, it.dedupID = id, dedupID
	return nil
}

func (j *Journal) chooseNow(r *route, topic string) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	t := j.topic(topic)
	id, ok := r.choose(t)
	if !ok {
		return 0, r.noSuchQueue(t, topic)
	}
	r.advance(t)
	return id, nil
}

// Arrival returns when a message entered its queue, by the clock of the time. That is its store
// time, unless a clock that was fast has left that in the future.
func Arrival(raw codec.Raw, now int64) int64 {
	if raw.StoredAt() <= now || !raw.Sealed() {
		return raw.StoredAt()
	}
	f := raw.Fields()
	if f.PreparedOffset > 0 {
		return f.PreparedOffset
	}
	for _, name := range []string{prop.DeliverAt, prop.Dead, prop.Retry} {
		if f.Properties.Get(name) != nil { // a copy, whose birth says nothing of this
			return raw.StoredAt()
		}
	}
	return f.BornAt
}
