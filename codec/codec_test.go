package codec_test

import (
	"bytes"
	"compress/zlib"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/testkit/check"
)

var now = time.UnixMilli(1_800_000_000_000)

func full() codec.Message {
	return codec.Message{
		Topic: "orders.created", Body: []byte("body"), Tag: "tag 🚀", Keys: []string{"a", "键"}, Flag: -7, ID: "id-1", ShardKey: "shard",
		Properties: map[string]string{"region": "eu", "empty": "", "nul": "\x00"}, DeliverAt: now.Add(time.Hour), NoWait: true,
	}
}

func sealed(t testing.TB, c codec.Compression, m codec.Message) []byte {
	t.Helper()
	b, _, err := (&codec.Encoder{Compression: c}).Append(nil, &m, nil, now)
	check.OK(t, err)
	raw, err := codec.Parse(b)
	check.OK(t, err)
	raw.Place(3, 41, now.UnixMilli()+1)
	check.OK(t, raw.Seal(codec.Stamp{LogOffset: 5 << 32, Origin: 77}))
	return b
}

func TestRoundTrip(t *testing.T) {
	for _, m := range []codec.Message{full(), {Topic: "t", ID: "x"}, {Topic: strings.Repeat("t", 127), ID: "x", Body: []byte{0}}} {
		b := sealed(t, codec.NoCompression, m)
		got, err := codec.Decode(b)
		check.OK(t, err)
		want := codec.Record{Message: m, QueueID: 3, Offset: 41, LogOffset: 5 << 32, Size: len(b), BornAt: now, StoredAt: now.Add(time.Millisecond)}
		clear(b) // the record must not share it
		check.Equal(t, got, want)
	}
}

func TestEveryFlippedBitIsCaught(t *testing.T) {
	b := sealed(t, codec.NoCompression, full())
	padded := slices.Concat(b, make([]byte, 1<<16))
	for bit := range 8 * len(b) {
		padded[bit/8] ^= 1 << (bit % 8)
		_, err := codec.Decode(padded)
		check.That(t, err != nil, "bit %d of byte %d went unnoticed", bit%8, bit/8)
		check.Is(t, err, codec.ErrCorrupt)
		padded[bit/8] ^= 1 << (bit % 8)
	}
}

func TestEveryTornRecordIsCaught(t *testing.T) {
	b := sealed(t, codec.NoCompression, full())
	for n := range b {
		check.Is(t, check.Err(codec.Decode(b[:n])), codec.ErrCorrupt)
		check.Is(t, check.Err(codec.Decode(append(b[:n:n], make([]byte, len(b)-n)...))), codec.ErrCorrupt)
	}
}

func TestStamp(t *testing.T) {
	raw, err := codec.Parse(sealed(t, codec.NoCompression, full()))
	check.OK(t, err)
	for _, lag := range []int64{0, 1, 2, 1000, 1 << 30} {
		want := codec.Stamp{LogOffset: 1 << 40, Origin: 9, Durable: 1<<40 - lag, More: lag%2 == 0}
		check.OK(t, raw.Seal(want))
		check.OK(t, raw.Check())
		got := raw.Stamp()
		// It may understate what was durable, and must never overstate it.
		check.That(t, got.Durable <= want.Durable && got.Durable >= want.Durable-lag, "lag %d came back as %d", lag, 1<<40-got.Durable)
		got.Durable = want.Durable
		check.Equal(t, got, want)
	}
}

func TestFieldsRoundTrip(t *testing.T) {
	hosts := []codec.Host{{IP: []byte{10, 0, 0, 1}, Port: 10911}, {IP: bytes.Repeat([]byte{6}, 16), Port: 1}}
	for i := range 8 {
		f := codec.Fields{
			Magic: []uint32{codec.MagicV1, codec.MagicV2}[i>>2], QueueID: 1, Flag: 2, QueueOffset: 3, LogOffset: 4, BornAt: 5, StoredAt: 6,
			BornHost: hosts[i&1], StoreHost: hosts[i>>1&1], Retries: 7, PreparedOffset: 8,
			Body: []byte("body"), Topic: bytes.Repeat([]byte("t"), 127+i>>2), Properties: codec.Properties("a\x011\x02a\x012"),
		}
		b, err := f.Append(nil)
		check.OK(t, err)
		raw, err := codec.Parse(b)
		check.OK(t, err)
		check.OK(t, raw.Check())
		f.Size, f.BodyCRC, f.SysFlag = int32(91+12*(i&1+i>>1&1)+i>>2+4+len(f.Topic)+7), 0x5BA80BB2, int32(i&3)<<4
		check.Equal(t, raw.Fields(), f)
		rec, err := codec.Decode(b)
		check.OK(t, err)
		check.Equal(t, rec.Properties, map[string]string{"a": "2"})
		check.Equal(t, rec.Retries, 7)
	}
}

func TestBadMessagesAreRefused(t *testing.T) {
	property := func(name, value string) map[string]string { return map[string]string{name: value} }
	for word, m := range map[string]codec.Message{
		"tag":      {Tag: "a\x01b"},
		"space":    {Keys: []string{"a b"}},
		"empty":    {Keys: []string{"a", ""}},
		"the id":   {ID: "a\x02TAGS\x01forged"},
		"shard":    {ShardKey: "\xff"},
		"UTF-8":    {Properties: property("a", "\xc3")},
		`"a"`:      {Properties: property("a", "\x02")},
		"name":     {Properties: property("", "v")},
		"TAGS":     {Properties: property("TAGS", "v")},
		"_mr.to":   {Properties: property("_mr.to", "v")},
		"reserved": {Properties: property("_mr", "v")},
	} {
		m.Topic = "t"
		b, _, err := new(codec.Encoder).Append([]byte("kept"), &m, nil, now)
		check.Is(t, err, codec.ErrInvalid, word)
		check.Equal(t, string(b), "kept")
	}
	for _, topic := range []string{"", ".", "..", "../x", "a/b", `a\b`, "a b", "a.", "é", strings.Repeat("t", 128)} {
		check.Is(t, codec.CheckTopic(topic), codec.ErrInvalid, "topic")
	}
}

func TestPropertyLimit(t *testing.T) {
	const most = 31743 - len("UNIQ_KEY\x01x\x02p\x01\x02")
	for _, size := range []int{most, most + 1, 32767, 32768, 65535, 65536, 65536 + 100} {
		m := codec.Message{Topic: "t", ID: "x", Properties: map[string]string{"p": strings.Repeat("v", size)}}
		if size > most {
			_, _, err := new(codec.Encoder).Append(nil, &m, nil, now)
			check.Is(t, err, codec.ErrTooLarge, "31743")
			continue
		}
		rec, err := codec.Decode(sealed(t, codec.NoCompression, m))
		check.OK(t, err)
		check.Equal(t, rec.Message, m)
	}
}

func TestCompression(t *testing.T) {
	noise := make([]byte, 8000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise) // it cannot fail
	for _, c := range []codec.Compression{codec.Zlib, codec.Zstd, codec.LZ4} {
		for body, shrinks := range map[string]bool{
			strings.Repeat("a", 4095): false, strings.Repeat("a", 4096): true, strings.Repeat("abc", 1<<20): true, string(noise): false,
		} {
			rec, err := codec.Decode(sealed(t, c, codec.Message{Topic: "t", Body: []byte(body)}))
			check.OK(t, err)
			check.That(t, string(rec.Body) == body && rec.Size < len(body) == shrinks, "algorithm %d: %d bytes took %d", c, len(body), rec.Size)
		}
	}
}

func TestCompressionWorksAcrossSynctestBubbles(t *testing.T) {
	body := bytes.Repeat([]byte("a"), 200_000)
	for _, c := range slices.Repeat([]codec.Compression{codec.Zlib, codec.Zstd, codec.LZ4}, 5) {
		runtime.GC() // which in the end empties the pools
		synctest.Test(t, func(t *testing.T) {
			rec, err := codec.Decode(sealed(t, c, codec.Message{Topic: "t", Body: body}))
			check.OK(t, err)
			check.Equal(t, rec.Body, body)
		})
		check.OK(t, check.Err(codec.Decode(sealed(t, c, codec.Message{Topic: "t", Body: body}))))
	}
}

func compressed(t testing.TB, sysFlag int32, body []byte) []byte {
	b, err := (&codec.Fields{Topic: []byte("t"), SysFlag: sysFlag | 1, Body: body, StoreHost: codec.Host{Port: 1}}).Append(nil)
	check.OK(t, err)
	return b
}

func TestClaimsOfGreatSizeAllocateLittle(t *testing.T) {
	var bomb bytes.Buffer
	w, err := zlib.NewWriterLevel(&bomb, zlib.BestSpeed)
	check.OK(t, err)
	check.OK(t, check.Err(w.Write(make([]byte, 70<<20))))
	check.OK(t, w.Close())
	long := sealed(t, codec.NoCompression, full())
	binary.BigEndian.PutUint32(long, 2_000_000_100)
	binary.BigEndian.PutUint32(long[84:], 2_000_000_000)
	for _, b := range [][]byte{compressed(t, 0x300, bomb.Bytes()), long} {
		n := check.Allocated(func() { check.Is(t, check.Err(codec.Decode(b)), codec.ErrCorrupt) })
		check.That(t, n < 16<<20, "allocated %d bytes", n)
	}
}

func TestEncodingAllocatesNothing(t *testing.T) {
	var e codec.Encoder
	m, buf := full(), make([]byte, 0, 1024)
	m.ID = ""
	f := codec.Fields{Topic: []byte("t"), Body: m.Body}
	check.Equal(t, testing.AllocsPerRun(100, func() {
		_, _, err := e.Append(buf, &m, nil, now)
		check.OK(t, err)
		_, err = f.Append(buf)
		check.OK(t, err)
	}), 0)
}

func TestIDsNeverRepeat(t *testing.T) {
	var e codec.Encoder
	seen, buf, shape := map[codec.ID]bool{}, make([]byte, 0, 256), regexp.MustCompile(`^[0-9A-F]{32}$`)
	for _, step := range []time.Duration{0, -time.Hour, 40 * 24 * time.Hour, 0} {
		for i := range 70_000 { // more than the counter holds
			_, id, err := e.Append(buf, &codec.Message{Topic: "t"}, nil, now.Add(step))
			if err != nil || seen[id] || i%1000 == 0 && !shape.MatchString(id.String()) {
				t.Fatalf("id %v: seen %v, error %v", id, seen[id], err)
			}
			seen[id] = true
		}
	}
}

func TestOffsetID(t *testing.T) {
	host := codec.Host{IP: []byte{192, 0, 2, 1}, Port: 10911}
	check.Equal(t, codec.OffsetID(host, 1<<16), "C000020100002A9F0000000000010000")
	for _, id := range []string{"", "C0", strings.Repeat("G", 32), strings.Repeat("F", 32)} {
		_, _, err := codec.ParseOffsetID(id)
		check.Is(t, err, codec.ErrInvalid)
	}
}

func TestTagsCodeIsJavas(t *testing.T) {
	for tag, code := range map[string]int64{"": 0, "TagA": 2598919, "Aa": 2112, "BB": 2112, "polygenelubricants": -1 << 31, "🚀launch": -1763902634} {
		check.Equal(t, fmt.Sprint(tag, codec.TagsCode(tag)), fmt.Sprint(tag, code))
	}
}
