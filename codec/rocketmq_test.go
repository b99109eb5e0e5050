package codec_test

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/testkit/samples"
)

func TestRocketMQRecords(t *testing.T) {
	samples.EachStore(t, func(t *testing.T, s samples.Store) {
		for _, want := range s.Messages {
			pos := want.PhysicalOffset % s.SegmentSize
			segment, err := os.ReadFile(check.Segment(s.Dir, want.PhysicalOffset-pos))
			check.OK(t, err)
			raw, err := codec.Parse(segment[pos:])
			check.OK(t, err)
			rec, err := codec.Decode(raw.Bytes())
			check.OK(t, err)
			f := raw.Fields()
			got := samples.Message{
				Topic: string(f.Topic), QueueID: int(f.QueueID), Size: int(f.Size), QueueOffset: f.QueueOffset, PhysicalOffset: f.LogOffset,
				Flag: f.Flag, SysFlag: f.SysFlag, ReconsumeTimes: f.Retries, BodyCRC: f.BodyCRC, BornTimestamp: f.BornAt, StoreTimestamp: f.StoredAt,
				PreparedTransactionOffset: f.PreparedOffset, OffsetMsgID: codec.OffsetID(f.StoreHost, f.LogOffset), Body: rec.Body,
				BornHost: address(f.BornHost), StoreHost: address(f.StoreHost), Properties: map[string]string{},
			}
			for name, value := range f.Properties.All() {
				got.Properties[string(name)] = string(value)
			}
			want.BornHost, want.StoreHost, want.TagsCode = normalize(t, want.BornHost), normalize(t, want.StoreHost), 0
			check.Equal(t, got, want)
			again, err := f.Append(nil)
			check.OK(t, err)
			check.Equal(t, again, raw.Bytes())
		}
	})
}

func address(h codec.Host) string {
	ip, _ := netip.AddrFromSlice(h.IP)
	return fmt.Sprint(ip, " ", h.Port)
}

func normalize(t *testing.T, host string) string {
	colon := strings.LastIndexByte(host, ':')
	ip, err := netip.ParseAddr(strings.Trim(host[:colon], "[]"))
	check.OK(t, err)
	return fmt.Sprint(ip, " ", host[colon+1:])
}
