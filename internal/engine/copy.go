package engine

import (
	"slices"
	"strconv"
	"strings"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/state"
)

// routeProperties say where a record is going or has been. A copy gets its own.
var routeProperties = []string{
	prop.Seal, prop.CRC, prop.Target, prop.Dedup, prop.Retry, prop.Dead, prop.Reason,
	prop.DelayLevel, prop.RealTopic, prop.RealQueue, prop.RetryTopic,
}

// fieldsToCopy returns a record's fields for another topic, without its route
// apart from the properties named in keep. The body is not touched, so it stays
// compressed.
func fieldsToCopy(raw codec.Raw, topic string, keep ...string) codec.Fields {
	const transactionBits, longestV1Topic = 0xC, 127
	f := raw.Fields()
	f.Topic, f.Magic, f.StoreHost, f.Properties = []byte(topic), codec.MagicV1, codec.Host{}, nil
	f.SysFlag, f.PreparedOffset = f.SysFlag&^transactionBits, 0
	if len(topic) > longestV1Topic {
		f.Magic = codec.MagicV2
	}
	for name, value := range raw.Properties().All() {
		if !slices.Contains(routeProperties, string(name)) || slices.Contains(keep, string(name)) {
			f.Properties = f.Properties.Append(string(name), string(value))
		}
	}
	return f
}

// addCopy adds a copy as a message for a queue of f.Topic.
func (d *Draft) addCopy(f *codec.Fields, queue int, check Check) (*item, error) {
	f.Properties = f.Properties.AppendSeal()
	buf, err := f.Append(d.buf)
	if err != nil {
		return nil, err
	}
	it, err := d.add(buf)
	if err != nil {
		return nil, err
	}
	it.queue, it.check, it.tagsCode = queue, check, codec.TagsCode(string(f.Properties.Get(prop.Tags)))
	d.class = max(d.class, move)
	return it, nil
}

// addPending adds a copy that waits until due to be delivered to a queue of f.Topic.
func (d *Draft) addPending(f *codec.Fields, queue int, due int64, check Check) (*item, error) {
	topic, target := f.Topic, prop.Place{Topic: string(f.Topic), Queue: queue, N: due}.String()
	f.Topic, f.Magic, f.Properties = []byte(state.System), codec.MagicV1, f.Properties.Append(prop.Target, target)
	it, err := d.addCopy(f, queue, check)
	if err != nil {
		return nil, err
	}
	it.pending, it.due, it.topic = true, due, topic
	return it, nil
}

// delay turns the last item, a message that starts at start, into a pending one.
func (d *Draft) delay(start int) error {
	was := d.items[len(d.items)-1]
	d.scratch = append(d.scratch[:0], d.buf[start:]...)
	raw, err := codec.Parse(d.scratch)
	if err != nil {
		return err
	}
	due, err := strconv.ParseInt(string(raw.Properties().Get(prop.DeliverAt)), 10, 64)
	if err != nil {
		return err
	}
	// The record names its queue, so that is chosen now.
	d.e.mu.Lock()
	t := d.e.topic(string(raw.Topic()))
	queue, err := was.choose(t, string(raw.Topic()))
	was.advance(t)
	d.e.mu.Unlock()
	if err != nil {
		return err
	}

	d.truncate(len(d.items)-1, start)
	f := fieldsToCopy(raw, string(raw.Topic()), prop.Dedup)
	it, err := d.addPending(&f, queue, due, nil)
	if err == nil {
		it.ID, it.dedupID = was.ID, was.dedupID
	}
	return err
}

// clipReason makes an error's text fit for a property of at most limit bytes.
func clipReason(reason string, limit int) string {
	reason = strings.NewReplacer("\x01", " ", "\x02", " ").Replace(reason[:min(len(reason), max(limit, 0))])
	return strings.ToValidUTF8(reason, "")
}
