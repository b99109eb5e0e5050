package reader

// IsHelped reports whether the last chunk came from a stretch.
func (r *Reader) IsHelped() bool { return r.checked }

// SeatsTaken returns how many readers are reading ahead.
func (rs *Records) SeatsTaken() int { return len(rs.seats) }
