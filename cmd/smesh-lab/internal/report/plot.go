package report

import (
	"fmt"
	"math"
	"strings"
)

// Plot is series drawn against two axes.
type Plot struct {
	Title  string
	X, Y   Axis
	Series []Series
	// Marks are places on the X axis to draw a line through, such as handoffs.
	Marks []float64
}

// Style says how a series is drawn.
type Style string

// The styles.
const (
	Dots  Style = "dots"
	Line  Style = "line"
	Steps Style = "steps" // each value holds until the next
	Bars  Style = "bars"  // side by side, over an X axis of categories
)

// Series is one named set of points.
type Series struct {
	Name   string
	Style  Style
	Points []Point
}

// Point is one value. On an axis of categories it is the category's index.
type Point struct{ X, Y float64 }

// Add appends a point.
func (s *Series) Add(x, y float64) { s.Points = append(s.Points, Point{x, y}) }

// The plot's area, in the SVG's units.
const (
	left, right = 84.0, 984.0
	top         = 10.0
	height      = 200.0
	rowHeight   = 22.0
	colours     = 6
)

// drawing is a plot in the SVG's units, as the template needs it.
type drawing struct {
	Plot
	Left, Right, Top, Bottom, Height float64
	XTicks, YTicks                   []tick
	MarksAt                          []float64
	Paths                            []path
}

type path struct {
	Name   string
	Style  Style
	Colour int
	Data   string
}

func (p Plot) draw() drawing {
	var xs, ys []float64
	for _, series := range p.Series {
		for _, point := range series.Points {
			xs, ys = append(xs, point.X), append(ys, point.Y)
		}
	}
	bottom := top + height
	if rows := len(p.Y.Categories); rows > 0 {
		bottom = top + rowHeight*float64(rows)
	}
	x, y := p.X.fit(xs, left, right), p.Y.fit(ys, bottom, top)
	d := drawing{Plot: p, Left: left, Right: right, Top: top, Bottom: bottom, Height: bottom + 42, XTicks: x.ticks, YTicks: y.ticks}
	for _, mark := range p.Marks {
		d.MarksAt = append(d.MarksAt, x.place(mark))
	}
	for i, series := range p.Series {
		d.Paths = append(d.Paths, path{series.Name, series.Style, i % colours, series.trace(x, y, i, len(p.Series))})
	}
	return d
}

// trace returns the SVG path of the index'th of count series.
func (s Series) trace(x, y scale, index, count int) string {
	var data strings.Builder
	for _, point := range s.Points {
		if !finite(point.X) || !finite(point.Y) {
			continue
		}
		px, py := x.place(point.X), y.place(point.Y)
		switch {
		case s.Style == Bars:
			width := 0.7 * (x.place(point.X+0.5) - x.place(point.X-0.5)) / float64(count)
			fmt.Fprintf(&data, "M%.1f %v V%v h%.1f V%v z", px+width*(float64(index)-float64(count)/2), y.from, py, width*0.9, y.from)
		case s.Style == Dots || data.Len() == 0:
			fmt.Fprintf(&data, "M%v %vh0", px, py)
		case s.Style == Steps:
			fmt.Fprintf(&data, "H%vV%v", px, py)
		default:
			fmt.Fprintf(&data, "L%v %v", px, py)
		}
	}
	return data.String()
}

func finite(v float64) bool { return !math.IsNaN(v) && !math.IsInf(v, 0) }
