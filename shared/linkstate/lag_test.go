package linkstate_test

import (
	"testing"
	"time"

	"smesh/shared/linkstate/sim"
)

func pair() (net *sim.Network, a, b *sim.Node) {
	net = sim.New(1)
	a, b = net.Add(), net.Add()
	sim.Connect(a, b, sim.Air)
	a.Start()
	b.Start()
	net.Run(10 * time.Second)
	return net, a, b
}

func TestAStarvedNodeSaysLessAndKeepsItsLinks(t *testing.T) {
	net, a, b := pair()
	frames := func(late time.Duration) int {
		a.Frames = 0
		for range 60 {
			a.Late(net.Now, late)
			net.Run(time.Second)
		}
		return a.Frames
	}
	prompt, starved := frames(0), frames(3*time.Second)
	if starved*3 > prompt || a.LinksLost+b.LinksLost > 0 {
		t.Errorf("%d frames a minute when starved and %d when prompt, and %d links lost", starved, prompt, a.LinksLost+b.LinksLost)
	}
	if frames(0); a.View().Lag() != 0 {
		t.Errorf("the lag is still %v a minute later", a.View().Lag())
	}
}

func TestOneStallIsSoonForgotten(t *testing.T) {
	net, a, _ := pair()
	for range 100 {
		a.Late(net.Now, 10*time.Second)
	}
	if a.View().Lag() == 0 {
		t.Error("the stall is not noticed")
	}
	if net.Run(4 * time.Second); a.View().Lag() != 0 {
		t.Errorf("the lag is still %v", a.View().Lag())
	}
}
