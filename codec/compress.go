package codec

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"runtime"
	"sync"

	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
)

// Compression is an algorithm for bodies. Each record names its own, so records
// of every kind can be read whatever is being written.
type Compression int

// The algorithms that RocketMQ's clients read.
const (
	NoCompression Compression = iota
	Zlib
	Zstd
	LZ4
)

const (
	minCompressed = 4096
	maxInflated   = 64 << 20
	// A body that inflates past this is measured before it is given memory.
	maxUnmeasured = 1 << 20
	maxZstdWindow = 8 << 20
)

type compressor interface {
	io.WriteCloser
	Reset(io.Writer)
}

// decompressor returns a reader of src's plain bytes, reusing its own state.
type decompressor func(src io.Reader) (io.Reader, error)

type algorithm struct {
	sysFlag         uint32
	newCompressor   func() (compressor, error)
	newDecompressor func() decompressor

	compressors, decompressors sync.Pool
	shared                     chan decompressor // in place of that pool, if set
}

// Every coder is set to work on the caller's goroutine, and so needs no Close.
var algorithms = [...]*algorithm{
	Zlib: {
		sysFlag:       0x300,
		newCompressor: func() (compressor, error) { return zlib.NewWriterLevel(nil, 5) },
		newDecompressor: func() decompressor {
			var r io.ReadCloser
			return func(src io.Reader) (_ io.Reader, err error) {
				if used, ok := r.(zlib.Resetter); ok {
					return r, used.Reset(src, nil)
				}
				r, err = zlib.NewReader(src)
				return r, err
			}
		},
	},
	Zstd: {
		sysFlag: 0x200,
		newCompressor: func() (compressor, error) {
			return zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<20))
		},
		shared: newZstdDecompressors(),
	},
	LZ4: {
		sysFlag: 0x100,
		newCompressor: func() (compressor, error) {
			w := lz4.NewWriter(nil)
			return w, w.Apply(lz4.BlockSizeOption(lz4.Block64Kb))
		},
		newDecompressor: func() decompressor {
			r := lz4.NewReader(nil)
			return func(src io.Reader) (io.Reader, error) { r.Reset(src); return r, nil }
		},
	},
}

// newZstdDecompressors runs as the program starts. Each has a channel inside, and
// one made later, in a user's testing/synctest bubble, would crash the next test to
// take it from a pool. They get their buffers only when they are used.
func newZstdDecompressors() chan decompressor {
	all := make(chan decompressor, min(runtime.GOMAXPROCS(0), 16))
	for range cap(all) {
		r, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
		all <- func(src io.Reader) (io.Reader, error) {
			if err != nil {
				return nil, err
			}
			return r, r.Reset(src)
		}
	}
	return all
}

// compressTail replaces b[at:] by its compressed form, if that is shorter, and
// returns the sysFlag bits that say so.
func (c Compression) compressTail(b []byte, at int) (_ []byte, sysFlag uint32, err error) {
	if c < 0 || int(c) >= len(algorithms) {
		return nil, 0, fmt.Errorf("%w: compression %d is unknown", ErrInvalid, c)
	}
	a := algorithms[c]
	w, ok := a.compressors.Get().(compressor)
	if !ok {
		if w, err = a.newCompressor(); err != nil {
			return nil, 0, err
		}
	}
	out := bytes.NewBuffer(b[len(b):])
	w.Reset(out)
	_, err = w.Write(b[at:])
	if err = errors.Join(err, w.Close()); err != nil {
		return nil, 0, err
	}
	a.compressors.Put(w)
	if out.Len() >= len(b)-at {
		return b, 0, nil
	}
	return append(b[:at], out.Bytes()...), sysCompressed | a.sysFlag, nil
}

func inflate(sysFlag uint32, stored []byte) ([]byte, error) {
	for c, a := range algorithms {
		// The oldest records name no algorithm, and mean zlib.
		if bits := sysFlag & sysAlgorithm; a != nil && (bits == a.sysFlag || bits == 0 && Compression(c) == Zlib) {
			body, err := a.inflate(stored)
			if err != nil {
				return nil, fmt.Errorf("%w: the body does not inflate: %w", ErrCorrupt, err)
			}
			return body, nil
		}
	}
	return nil, fmt.Errorf("%w: sysFlag %#x names no known compression", ErrCorrupt, sysFlag)
}

func (a *algorithm) inflate(stored []byte) ([]byte, error) {
	if a.shared != nil {
		open := <-a.shared
		defer func() { a.shared <- open }()
		return open.readAll(stored)
	}
	open, ok := a.decompressors.Get().(decompressor)
	if !ok {
		open = a.newDecompressor()
	}
	body, err := open.readAll(stored)
	if err == nil {
		a.decompressors.Put(open)
	}
	return body, err
}

func (open decompressor) readAll(stored []byte) ([]byte, error) {
	r, err := open(bytes.NewReader(stored))
	if err != nil {
		return nil, err
	}
	body, err := io.ReadAll(io.LimitReader(r, maxUnmeasured))
	if err != nil || len(body) < maxUnmeasured {
		return body, err
	}
	more, err := io.Copy(io.Discard, io.LimitReader(r, maxInflated-maxUnmeasured+1))
	if err != nil {
		return nil, err
	}
	if maxUnmeasured+more > maxInflated {
		return nil, fmt.Errorf("it exceeds the limit of %d bytes", maxInflated)
	}
	if r, err = open(bytes.NewReader(stored)); err != nil {
		return nil, err
	}
	body = make([]byte, maxUnmeasured+more)
	_, err = io.ReadFull(r, body)
	return body, err
}
