//go:build linux

package main

import (
	"fmt"
	"slices"
	"strings"
)

func (e *entrant) median() float64 {
	sorted := slices.Sorted(slices.Values(e.values))
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}

// cell is the median, and half the range as a share of it.
func (e *entrant) cell() string {
	return fmt.Sprintf("%s ±%.0f%%", format(e.median()), 50*(slices.Max(e.values)-slices.Min(e.values))/e.median())
}

func format(v float64) string {
	switch {
	case v >= 1e7:
		return fmt.Sprintf("%.1fM", v/1e6)
	case v >= 1e6:
		return fmt.Sprintf("%.2fM", v/1e6)
	case v >= 1e4:
		return fmt.Sprintf("%.0fk", v/1e3)
	}
	return fmt.Sprintf("%.0f", v)
}

// ratio is millrace's median over the best rival's.
func (l *load) ratio(ours *entrant) float64 {
	best := 0.0
	for _, e := range l.entrants {
		if e.role == rival {
			best = max(best, e.median())
		}
	}
	return ours.median() / best
}

func (l *load) find(name string) *entrant {
	if i := slices.IndexFunc(l.entrants, func(e entrant) bool { return e.name == name }); i >= 0 {
		return &l.entrants[i]
	}
	return nil
}

func (l *load) row(name string, ours *entrant, others []string) string {
	row := fmt.Sprintf("| %s | **%.2f** | %s |", name, l.ratio(ours), ours.cell())
	for _, other := range others {
		if e := l.find(other); e != nil {
			row += " " + e.cell()
		}
		row += " |"
	}
	return row + "\n"
}

func tables(loads []*load) string {
	columns := []string{"millrace", "tidwall/wal", "Pebble", "bbolt", "JetStream", "bigqueue", "bare"}
	sideBySide := "| Messages a second | × best | " + strings.Join(columns, " | ") + " |\n" + strings.Repeat("|---", len(columns)+2) + "|\n"
	own := "| Load | Case | Figure | Against the first |\n|---|---|---|---|\n"
	for _, l := range loads {
		if !l.sideBySide {
			for i, e := range l.entrants {
				name, ratio := l.name+" ("+l.unit+")", ""
				if i > 0 {
					if name = ""; strings.HasSuffix(l.unit, "/s") {
						ratio = fmt.Sprintf("%.0f%%", 100*e.median()/l.entrants[0].median())
					}
				}
				own += fmt.Sprintf("| %s | %s | %s | %s |\n", name, e.name, e.cell(), ratio)
			}
			continue
		}
		sideBySide += l.row(l.name, &l.entrants[0], columns[1:])
		if read := l.find("Read"); read != nil { // which shares its rivals with Scan
			sideBySide += l.row(strings.Replace(l.name, "Scan", "Read", 1), read, make([]string, len(columns)-1))
		}
	}
	return sideBySide + "\n" + own
}

// drawChart draws a panel of bars for each side-by-side load, each to its own scale.
func drawChart(loads []*load) string {
	const panelWidth, panelHeight, labelWidth, barWidth, rowHeight = 440, 160, 95, 270, 19
	var body strings.Builder
	panels := 0
	for _, l := range loads {
		if !l.sideBySide {
			continue
		}
		x, y := 15+panels%2*panelWidth, 55+panels/2*panelHeight
		panels++
		fmt.Fprintf(&body, "<text x='%d' y='%d' font-weight='bold'>%s</text>\n", x, y, l.name)
		stores := slices.DeleteFunc(slices.Clone(l.entrants), func(e entrant) bool { return e.name == "bare" })
		longest := 0.0
		for _, e := range stores {
			longest = max(longest, e.median())
		}
		for i, e := range stores {
			top, width := y+10+i*rowHeight, max(1, int(barWidth*e.median()/longest))
			color := [...]string{ours: "#1f6feb", rival: "#6e7781", reference: "#d0d7de"}[e.role]
			fmt.Fprintf(&body, "<text x='%d' y='%d'>%s</text><rect x='%d' y='%d' width='%d' height='14' fill='%s'/><text x='%d' y='%d'>%s</text>\n",
				x, top+12, e.name, x+labelWidth, top, width, color, x+labelWidth+width+6, top+12, format(e.median()))
		}
	}
	return fmt.Sprintf(`<svg xmlns='http://www.w3.org/2000/svg' width='%d' height='%d' font-family='sans-serif' font-size='13' fill='#1f2328'>
<rect width='100%%' height='100%%' fill='white'/>
<text x='15' y='24'>Messages a second, median of the rounds. Pale bars are stores that do not check what they hold on that path.</text>
%s</svg>
`, 2*panelWidth+15, 40+(panels+1)/2*panelHeight, body.String())
}
