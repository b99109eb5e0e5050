package storetest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace/millrace"
	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/testkit/simdisk"
	"github.com/millrace/millrace/internal/vfs"
)

// brokered returns a broker's record, with properties as names and values in turn.
func brokered(topic string, queue int32, offset int64, body string, properties ...string) codec.Fields {
	f := codec.Fields{Topic: []byte(topic), QueueID: queue, QueueOffset: offset, Body: []byte(body), StoredAt: time.Now().UnixMilli()}
	for pair := range slices.Chunk(properties, 2) {
		f.Properties = f.Properties.Append(pair[0], pair[1])
	}
	return f
}

// indexAsBroker writes the indexes of the records whose bodies begin with "new".
func indexAsBroker(t *testing.T, dir string) {
	log, err := commitlog.Open(dir, &commitlog.Options{ReadOnly: true})
	check.OK(t, err)
	defer func() { check.OK(t, log.Close()) }()
	for raw, err := range log.Scan(0, log.End()) {
		check.OK(t, err)
		if bytes.HasPrefix(raw.Fields().Body, []byte("new")) {
			index, err := consumequeue.Open(filepath.Join(dir, "consumequeue", string(raw.Topic()), fmt.Sprint(raw.QueueID())), nil)
			check.OK(t, err)
			index.Append(consumequeue.EntryFor(raw))
			check.OK(t, index.Flush())
		}
	}
}

func (f *fixture) checkTopics(want ...string) {
	f.t.Helper()
	topics, err := f.Topics()
	check.OK(f.t, err)
	check.Equal(f.t, topics, want)
}

func TestATakeoverLeavesOutWhatTheBrokerHadDeleted(t *testing.T) {
	dir := brokerStore(t,
		brokered("gone", 0, 0, "old"), brokered("emptied", 0, 0, "old"), brokered("unindexed", 0, 0, "kept"),
		brokered("orders", 0, 0, "old"), brokered("orders", 1, 0, "old"), brokered("orders", 2, 0, "old"),
		brokered("orders", 0, 0, "new0"), brokered("orders", 0, 1, "new1"))
	indexAsBroker(t, dir)
	check.OK(t, os.Mkdir(filepath.Join(dir, "consumequeue", "emptied"), 0o755))
	writeConfig(t, dir, "topics.json", `{"topicConfigTable":{"orders":{"readQueueNums":2},"emptied":{},"unindexed":{}}}`)
	f := openAt(t, dir, millrace.Options{})
	check.Equal(t, f.Recovery().BadCheckpoints, nil)
	for _, restart := range []func(){func() {}, f.reopen, f.forgetCaches} {
		restart()
		f.checkTopics("emptied", "orders", "unindexed")
		check.Equal(t, len(f.Stats().Queues), 4)
		f.checkBodies(orders, "new0", "new1")
		f.checkBodies(millrace.Queue{Topic: "orders", ID: 1})
		f.checkBodies(millrace.Queue{Topic: "emptied"})
		f.checkBodies(millrace.Queue{Topic: "unindexed"}, "kept")
	}
	f.close()
	f.verify()
}

func TestAQueueWhoseIndexABrokerLostKeepsItsMessages(t *testing.T) {
	dir := brokerStore(t, brokered("orders", 0, 0, "quiet"), brokered("orders", 1, 0, "later"))
	indexAsBroker(t, dir)
	writeConfig(t, dir, "topics.json", `{"topicConfigTable":{"orders":{"readQueueNums":2}}}`)
	check.OK(t, os.RemoveAll(filepath.Join(dir, "consumequeue", "orders", "0")))
	openAt(t, dir, millrace.Options{}).checkBodies(orders, "quiet")
}

func TestNothingBringsABrokersDeletedTopicBack(t *testing.T) {
	delayFor := func(topic string, offset int64) codec.Fields {
		return brokered("SCHEDULE_TOPIC_XXXX", 17, offset, "delayed", "REAL_TOPIC", topic, "REAL_QID", "0")
	}
	for name, c := range map[string]struct {
		records []codec.Fields
		delays  int64
	}{
		"a pending delay":    {[]codec.Fields{brokered("gone", 0, 0, "old"), delayFor("gone", 0), delayFor("orders", 1), delayFor("gone", 2)}, 1},
		"a delay that fired": {[]codec.Fields{brokered("gone", 0, 0, "old"), brokered("gone", 0, 0, "new", "REAL_TOPIC", "gone")}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			dir := brokerStore(t, c.records...)
			indexAsBroker(t, dir)
			writeConfig(t, dir, "topics.json", `{"topicConfigTable":{"orders":{"readQueueNums":2}}}`)
			for _, readOnly := range []bool{true, false} {
				f := openAt(t, dir, millrace.Options{ReadOnly: readOnly})
				f.checkTopics("orders")
				f.checkBodies(orders)
				check.Equal(t, f.Stats().PendingDelays, c.delays)
				f.checkLogged("that it deleted this topic")
				f.close()
			}
			f := openAt(t, dir, millrace.Options{})
			f.send(millrace.Message{Topic: "gone", Body: []byte("anew")})
			for _, restart := range []func(){func() {}, f.reopen, f.forgetCaches} {
				restart()
				f.checkBodies(millrace.Queue{Topic: "gone"}, "anew")
			}
			f.verify()
		})
	}
}

func TestWhatIsOnlyABrokersIsHiddenAndGoesBackIntact(t *testing.T) {
	const half = "RMQ_SYS_TRANS_HALF_TOPIC"
	dir := brokerStore(t,
		brokered(half, 0, 0, "open", "REAL_TOPIC", "orders", "REAL_QID", "1"), brokered("cluster", 0, 0, "its own"),
		brokered("%DLQ%billing", 0, 0, "dead", "_mr.from", "orders 0 7", "RETRY_TOPIC", "orders"))
	writeConfig(t, dir, "topics.json", `{"topicConfigTable":{"orders":{"perm":4,"order":true,"attributes":{"message.type":"FIFO"}},
		"%DLQ%billing":{},"cluster":{"perm":7},"cluster_REPLY_TOPIC":{}}}`)
	writeConfig(t, dir, "subscriptionGroup.json", "the groups")
	f := openAt(t, dir, millrace.Options{})
	f.put("BenchmarkTest", "a user's")
	f.forgetCaches()
	f.checkTopics("%DLQ%billing", "BenchmarkTest", "orders")
	f.checkBodies(millrace.Queue{Topic: half}, "open")
	dead := f.records(deadLetters)[0]
	check.Equal(t, dead.Topic, deadLetters.Topic)
	check.Equal(t, dead.DeadLetter, &millrace.DeadLetter{Topic: "orders", Offset: -1})

	check.OK(t, f.DeleteTopic(f.ctx, "BenchmarkTest"))
	out := t.TempDir()
	check.OK(t, f.ExportRocketMQ(f.ctx, out))
	checkBrokerLayout(t, out)
	for name, words := range map[string][]string{
		"config/topics.json": {`"perm": 4`, `"order": true`, `"message.type": "FIFO"`, `"perm": 7`}, "config/subscriptionGroup.json": {"the groups"},
		"commitlog/00000000001073741824": {"REAL_TOPIC\x01orders\x02REAL_QID\x011"},
	} {
		file, err := os.Open(filepath.Join(out, name))
		check.OK(t, err)
		data, err := io.ReadAll(io.LimitReader(file, small))
		check.OK(t, errors.Join(err, file.Close()))
		for _, word := range words {
			check.That(t, bytes.Contains(data, []byte(word)), "%s lacks %q", name, word)
		}
	}
}

func TestABrokersPendingWorkShowsInALookAndIsDeliveredOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		now, offset := time.Now(), int64(-1)
		timer := func(id string, in time.Duration, more ...string) codec.Fields {
			offset++
			properties := []string{"REAL_TOPIC", "orders", "REAL_QID", "0", "UNIQ_KEY", id, "TIMER_OUT_MS", fmt.Sprint(now.Add(in).UnixMilli())}
			return brokered("rmq_sys_wheel_timer", 0, offset, id, append(properties, more...)...)
		}
		dir := brokerStore(t,
			timer("delivered", -time.Hour), timer("rolled", time.Hour), timer("cancelled", time.Hour), timer("recalled", time.Hour),
			timer("rolled", time.Hour, "TIMER_ROLL_TIMES", "1"),
			timer("a", time.Hour, "TIMER_DEL_UNIQKEY", "cancelled"), timer("b", time.Hour, "TIMER_DEL_UNIQKEY", "orders+recalled"),
			timer("untaken", -time.Hour),
			brokered("SCHEDULE_TOPIC_XXXX", 4, 0, "delayed", "REAL_TOPIC", "orders", "REAL_QID", "0"),
			brokered("SCHEDULE_TOPIC_XXXX", 5, 0, "retried", "REAL_TOPIC", "%RETRY%billing", "REAL_QID", "0", "RETRY_TOPIC", "orders"))
		progress, err := binary.Append(nil, binary.BigEndian, []int64{now.UnixMilli(), 0, offset})
		check.OK(t, err)
		writeConfig(t, dir, "timercheck", string(progress))

		look, exported := openAt(t, dir, millrace.Options{ReadOnly: true}), t.TempDir()
		check.Equal(t, [2]int64{look.Stats().PendingDelays, look.Stats().PendingRetries}, [2]int64{3, 1})
		check.OK(t, look.ExportRocketMQ(look.ctx, exported))
		for _, f := range []*fixture{openAt(t, dir, millrace.Options{}), openAt(t, exported, millrace.Options{})} {
			f.reopen()
			c := f.consume(billing, nil)
			pass(2 * time.Hour)
			check.Equal(t, sorted(c.bodies()), []string{"delayed", "retried", "rolled", "untaken"})
			check.Equal(t, c.got.all()[0].Properties, nil)
			f.checkTopics("orders")
		}
	})
}

func TestVerifyRefusesWhatAReadWould(t *testing.T) {
	bad := brokered("orders", 0, 1, "not compressed")
	bad.SysFlag = 1
	dir := brokerStore(t, brokered("orders", 0, 0, "a"), bad, brokered("orders", 0, 2, "c"))
	check.Is(t, check.Err(millrace.Verify(t.Context(), dir)), millrace.ErrCorrupt, "inflate")
	check.OK(t, check.Err(millrace.Repair(t.Context(), dir)))
	f := openAt(t, dir, millrace.Options{})
	f.checkBodies(orders, "a", "c")
	f.close()
	f.verify()
}

// copyIn puts a real directory on a simulated disk.
func copyIn(t *testing.T, disk *simdisk.Disk, to, from string) {
	check.OK(t, filepath.WalkDir(from, func(path string, entry fs.DirEntry, err error) error {
		to := filepath.Join(to, strings.TrimPrefix(path, from))
		if err != nil || entry.IsDir() {
			return errors.Join(err, vfs.MkdirDurable(disk, to))
		}
		data, err := os.ReadFile(path)
		return errors.Join(err, vfs.WriteFile(disk, to, data), disk.SyncDir(filepath.Dir(to)))
	}))
}

func brokerWithADelay(t *testing.T) string {
	return brokerStore(t, brokered("orders", 0, 0, "new"), brokered("SCHEDULE_TOPIC_XXXX", 17, 0, "later", "REAL_TOPIC", "orders", "REAL_QID", "0"))
}

func TestATakeoverSurvivesAKillAtEachStep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker, topics := brokerWithADelay(t), `"orders":{}`
		for i := range 60 { // which takes format 2, and a snapshot of several parts
			topics += fmt.Sprintf(`,"t%d":{"attributes":{"message.type":"NORMAL"}}`, i)
		}
		writeConfig(t, broker, "topics.json", `{"topicConfigTable":{`+topics+`}}`)
		writeConfig(t, broker, "consumerOffset.json", `{"offsetTable":{"orders@billing":{0:1}}}`)
		root := t.TempDir()
		f := &fixture{t: t, ctx: t.Context(), dir: filepath.Join(root, "store")}
		disk := simdisk.New(root, simdisk.Portable)
		copyIn(t, disk, f.dir, broker)
		var survivors list[*simdisk.Disk]
		disk.SetHook(func(op, _ string) error {
			if op == "write" || op == "sync" {
				survivors.add(disk.Kill())
			}
			return nil
		})
		f.mount(disk)
		f.open()
		f.close()
		for _, survivor := range survivors.all() {
			f.mount(survivor)
			f.open()
			f.checkCommitted("billing", orders, 1)
			check.Equal(t, f.Stats().PendingDelays, 1)
			f.close()
		}
	})
}

func TestWhatIsNotYetTakenOverIsNotCopiedOut(t *testing.T) {
	look := openAt(t, brokerWithADelay(t), millrace.Options{ReadOnly: true})
	check.Is(t, look.Backup(look.ctx, t.TempDir()), millrace.ErrInvalid, "not yet taken over")

	synctest.Test(t, func(t *testing.T) {
		var log []byte
		for n := range int64(200) {
			r := brokered("SCHEDULE_TOPIC_XXXX", 16, n, strings.Repeat("a", 3000), "REAL_TOPIC", "orders", "REAL_QID", "0")
			r.LogOffset, r.StoreHost.Port = int64(len(log)), 10911
			log, _ = r.Append(log)
		}
		root := t.TempDir()
		f := &fixture{t: t, ctx: t.Context(), dir: filepath.Join(root, "store")}
		f.mount(simdisk.New(root, simdisk.Linux))
		check.OK(t, vfs.MkdirDurable(f.disk, filepath.Join(f.dir, "commitlog")))
		check.OK(t, vfs.WriteFile(f.disk, check.Segment(f.dir, 0), log, make([]byte, 640<<10-len(log))))
		f.disk.SetFree(64 << 10)
		f.open()
		defer f.close()
		check.Is(t, f.ExportRocketMQ(f.ctx, t.TempDir()), millrace.ErrFull, "yet to be taken over")
	})
}

func TestTheRetriesOfPopConsumersAreRefused(t *testing.T) {
	dir := brokerStore(t, brokered("orders", 0, 0, "a"), brokered("%RETRY%billing_orders", 0, 0, "failed"))
	writeConfig(t, dir, "consumerOffset.json", `{"offsetTable":{"%RETRY%billing_orders@billing":{0:0}}}`)
	check.Is(t, check.Err(millrace.Open(dir, nil)), millrace.ErrInvalid, "pop consumers")
}

func TestABrokersDeadLetterKeepsItsOriginThroughARetry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := openAt(t, brokerStore(t, brokered("%DLQ%billing", 0, 0, "dead", "RETRY_TOPIC", "orders")), millrace.Options{})
		c := f.consume(millrace.Subscription{Group: "audit", Topic: deadLetters.Topic}, failOn("dead", millrace.RetryAfter(time.Minute, nil)))
		pass(90 * time.Second)
		check.Equal(t, c.got.all()[1].DeadLetter, &millrace.DeadLetter{Topic: "orders", Offset: -1})
	})
}

func TestAnExportsClientsCanReadAllThatWasPutHere(t *testing.T) {
	dir, out := brokerStore(t, brokered("orders", 0, 0, "a")), t.TempDir()
	writeConfig(t, dir, "topics.json", `{"topicConfigTable":{"orders":{"readQueueNums":1,"writeQueueNums":2}}}`)
	f := openAt(t, dir, millrace.Options{})
	f.put("orders", "b", "c")
	check.OK(t, f.ExportRocketMQ(f.ctx, out))
	topics, err := os.ReadFile(filepath.Join(out, "config", "topics.json"))
	check.That(t, err == nil && bytes.Contains(topics, []byte(`"readQueueNums": 2`)), "%s: %v", topics, err)
}
