package report

import (
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestAxesCoverTheValuesWithRoundTicks(t *testing.T) {
	for _, test := range []struct {
		axis   Axis
		values []float64
		want   []string
	}{
		{Axis{}, []float64{0.3, 0.55}, []string{"0", "0.1", "0.2", "0.3", "0.4", "0.5", "0.6"}},
		{Axis{Max: 57}, nil, []string{"0", "10", "20", "30", "40", "50"}},
		{Axis{Log: true}, []float64{0, 0.04, 12, math.Inf(1)}, []string{"0.01", "0.1", "1", "10", "100"}},
		{Axis{Categories: []string{"a", "b"}}, nil, []string{"a", "b"}},
	} {
		var got []string
		for _, tick := range test.axis.fit(test.values, 0, 100).ticks {
			got = append(got, tick.Label)
		}
		if !slices.Equal(got, test.want) {
			t.Errorf("%+v over %v: got %v, want %v", test.axis, test.values, got, test.want)
		}
	}
}

func TestPageIsSelfContainedAndEscaped(t *testing.T) {
	r := Report{Title: "<script>"}
	r.Check(false, "Claim", "%d found", 3)
	section := Section{Title: "Section", Table: Table{Header: []string{"Name"}}}
	section.Table.Add("<script>")
	for _, style := range []Style{Dots, Line, Steps, Bars} {
		section.Plots = append(section.Plots, Plot{Series: []Series{{Name: "<script>", Style: style, Points: []Point{{0, 1}, {1, math.NaN()}, {2, 3}}}}})
	}
	r.Sections = []Section{section, {Plots: []Plot{{}}}}

	path := filepath.Join(t.TempDir(), "new", "report.html")
	if err := r.Save(path); err != nil {
		t.Fatal(err)
	}
	html, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	for _, unwanted := range []string{"<script", "src=", "href=", "url(", "NaN", "ZgotmplZ"} {
		if strings.Contains(string(html), unwanted) {
			t.Errorf("the page holds %q", unwanted)
		}
	}
	if strings.Count(string(html), ` d="M`) != 4 || !strings.Contains(string(html), "FAILED") || r.Passed() {
		t.Errorf("want four series and a failed check in:\n%s", html)
	}
}
