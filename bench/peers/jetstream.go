//go:build linux

package main

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// jetStore is a server in this process, reached through a pipe and no socket.
type jetStore struct {
	server  *server.Server
	conn    *nats.Conn
	js      jetstream.JetStream
	stream  jetstream.Stream
	durable bool
	failure atomic.Pointer[error]
}

const subject = "orders"

func openJetStream(dir string, s settings) (_ store, err error) {
	j := &jetStore{durable: s.durable}
	j.server, err = server.NewServer(&server.Options{JetStream: true, StoreDir: dir, DontListen: true, SyncAlways: s.durable, NoLog: true, NoSigs: true})
	if err != nil {
		return nil, err
	}
	if j.server.Start(); !j.server.ReadyForConnections(10 * time.Second) {
		return nil, errors.New("the server did not start")
	}
	if j.conn, err = nats.Connect("", nats.InProcessServer(j.server)); err != nil {
		return nil, err
	}
	onError := jetstream.WithPublishAsyncErrHandler(func(_ jetstream.JetStream, _ *nats.Msg, err error) { j.failure.Store(&err) })
	if j.js, err = jetstream.New(j.conn, jetstream.WithPublishAsyncMaxPending(4000), onError); err != nil {
		return nil, err
	}
	config := jetstream.StreamConfig{Name: "ORDERS", Subjects: []string{subject}, Storage: jetstream.FileStorage}
	if s.keep > 0 {
		config.MaxBytes = s.keep
	}
	if !s.durable {
		config.PersistMode = jetstream.AsyncPersistMode
	}
	j.stream, err = j.js.CreateStream(ctx, config)
	return j, err
}

// put keeps many messages in flight unless each must be durable.
func (j *jetStore) put(body []byte) (err error) {
	if j.durable {
		_, err = j.js.Publish(ctx, subject, body)
	} else {
		_, err = j.js.PublishAsync(subject, body, jetstream.WithStallWait(10*time.Second))
	}
	return err
}

func (j *jetStore) putBatch(bodies [][]byte) error { return putEach(j, bodies) }

func (j *jetStore) settle() error {
	<-j.js.PublishAsyncComplete()
	if err := j.failure.Load(); err != nil {
		return *err
	}
	return nil
}

func (j *jetStore) read(each func([]byte)) error {
	info, err := j.stream.Info(ctx)
	if err != nil {
		return err
	}
	consumer, err := j.stream.OrderedConsumer(ctx, jetstream.OrderedConsumerConfig{})
	if err != nil {
		return err
	}
	messages, err := consumer.Messages(jetstream.PullMaxMessages(5000))
	if err != nil {
		return err
	}
	defer messages.Stop()
	for range info.State.Msgs {
		m, err := messages.Next()
		if err != nil {
			return err
		}
		each(m.Data())
	}
	return nil
}

func (j *jetStore) close() error {
	j.conn.Close()
	j.server.Shutdown()
	j.server.WaitForShutdown()
	return nil
}
