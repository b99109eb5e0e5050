package millrace

import (
	"context"
	"time"

	"github.com/millrace/millrace/internal/catalog"
	"github.com/millrace/millrace/internal/state"
)

// TopicConfig is a topic's settings.
type TopicConfig struct {
	// Queues is from 1 to 65,536. Zero is 1, or as many as the topic has.
	Queues int
	// Retention, if set, replaces MaxAge and Consumed of Options.Retention for
	// this topic. MaxBytes still applies. Nil leaves an existing topic's as it is.
	Retention *TopicRetention
}

// TopicRetention is one topic's own rules; see [Retention]. The zero value keeps
// all its messages.
type TopicRetention struct {
	MaxAge   time.Duration
	Consumed bool
}

// CreateTopic creates a topic, or gives an existing one those of the settings that
// are not zero. It can add queues but not take them away. Adding queues changes
// where shard keys go.
func (s *Store) CreateTopic(ctx context.Context, name string, c TopicConfig) error {
	if err := s.checkWith(ctx); err != nil {
		return err
	}
	var policy *state.Policy
	if c.Retention != nil {
		policy = new(state.Policy(*c.Retention))
	}
	return s.engine.Topics.Create(ctx, name, catalog.Settings{Queues: c.Queues, Policy: policy})
}

// DeleteTopic deletes a topic with its messages, its groups' offsets, and its
// pending delays and retries. A later topic of that name starts at offset 0.
func (s *Store) DeleteTopic(ctx context.Context, name string) error {
	if err := s.checkWith(ctx); err != nil {
		return err
	}
	return s.engine.Topics.Delete(ctx, name)
}

// Topics returns the names of the topics, sorted.
func (s *Store) Topics() ([]string, error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	return s.engine.Topics.Names()
}

// Topic returns a topic's settings, or ErrNotFound.
func (s *Store) Topic(name string) (TopicConfig, error) {
	if err := s.check(); err != nil {
		return TopicConfig{}, err
	}
	settings, err := s.engine.Topics.Settings(name)
	c := TopicConfig{Queues: settings.Queues}
	if settings.Policy != nil {
		c.Retention = new(TopicRetention(*settings.Policy))
	}
	return c, err
}
