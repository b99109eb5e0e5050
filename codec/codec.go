// Package codec turns messages into RocketMQ's record bytes and back. It
// touches no files.
//
// A record has three forms, from the most convenient to the most exact:
//
//   - [Record] is what an application reads: a [Message] and its place. An
//     [Encoder] writes a message, and [Decode] reads one.
//   - [Fields] is every one of the 17 fields, as stored.
//   - [Raw] is the bytes themselves, with accessors that do not allocate.
//
// RocketMQ's CRC covers only the body. Records written here end in a seal, a
// property that protects all the rest; see [Stamp]. A new record has room for
// its seal, and passes [Raw.Check] once [Raw.Seal] has filled it in, which
// package commitlog does as it appends.
//
// Functions are safe for concurrent use. An Encoder or a Decoder is not.
package codec

import "github.com/millrace/millrace/internal/errs"

// The errors of this package match one of these, which are the same values as
// in package millrace.
var (
	ErrInvalid  = errs.ErrInvalid  // the input breaks a rule of the format
	ErrTooLarge = errs.ErrTooLarge // the input exceeds a limit of the format
	ErrCorrupt  = errs.ErrCorrupt  // the bytes are not an intact record
)
