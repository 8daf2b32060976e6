package web

import (
	"fmt"
	"slices"
	"strconv"
	"testing"
	"time"

	"smesh/shared/node/control"
)

// TestPage shares one browser among its parts, since starting it takes longest.
func TestPage(t *testing.T) {
	b := startBrowser(t)
	for name, part := range map[string]func(*testing.T, *browser){
		"follows a changing mesh": followsAChangingMesh,
		"is legible when large":   isLegibleWhenLarge,
		"shows usage":             showsUsage,
		"shows names as text":     showsNamesAsText,
	} {
		t.Run(name, func(t *testing.T) {
			b.t = t
			part(t, b)
		})
	}
}

const places = `all("#map .node").map((n) => n.getAttribute("transform"))`

func followsAChangingMesh(t *testing.T, b *browser) {
	mesh := campus(9, 3, 12)
	mesh.status.Warnings = []control.Warning{{Name: "mtu", Text: "The MTU of mesh0 is 1400", Remedy: "Raise it to 1536."}}
	url, stop := serve(t, mesh)
	b.open(url, 1280, 800, "light")
	b.await(`["#map .node", "#map-links .wired", "#map-clients circle", "#timeline circle", "#uplinks li", "#warnings li"]
		.map((s) => all(s).length)`, "9,1,3,12,2,1")
	b.screenshot("small")
	before := b.eval(places)
	b.open(url, 1280, 800, "light")
	b.await(places, before)

	phone, target := mesh.clients[0], mesh.status.Nodes[8]
	mesh.change(func() {
		mesh.clients[0].Router = target.Name
		mesh.events = append(mesh.events, control.Event{
			Seq: 13, Time: time.Now(), Kind: control.EventHandoff, Client: phone.MAC, ClientName: phone.Name,
			From: "hall-1", To: target.Name, Reason: "signal", DurationMS: 4.2,
		})
		mesh.status.Nodes[2].Links = nil
		mesh.status.Nodes[8].Uplink = &control.Uplink{IPv6: &control.UplinkIPv6{}}
		mesh.status.Warnings = nil
		mesh.status.Nodes = slices.Delete(mesh.status.Nodes, 4, 5)
	})
	b.await(`all("#events li > span")[0].textContent`, "phone-0 hall-1 → gw-8 signal, 4.2 ms")
	b.await(`all("#warnings strong").map((w) => w.textContent)`, "Unreachable: hall-4")
	b.await(`all("#uplinks .pill").map((p) => p.textContent)`, "Down,Healthy")
	b.await(`all("#uplinks .ipv6").map((p) => p.textContent)`, "IPv6 is down")
	b.await(`all("#timeline circle").length`, "13")
	if after := b.eval(places); after != before {
		t.Errorf("a lost node moved the others from %s to %s", before, after)
	}
	b.click(fmt.Sprintf(`#map [data-key="%s"]`, target.ID))
	b.await(`all("#detail-name")[0].textContent + " " + all("#clients button")[0].textContent`, "gw-8 phone-0")
	b.screenshot("selected")

	mesh.change(func() {
		mesh.status.UptimeSeconds = 1
		mesh.events = []control.Event{{Seq: 1, Time: time.Now(), Kind: control.EventNodeUp, To: target.Name}}
	})
	b.await(`all("#events li > span").map((e) => e.textContent.trim())`, "gw-8 is reachable")
	stop()
	b.await(`all("#live")[0].textContent.startsWith("No answer since")`, "true")
}

func isLegibleWhenLarge(t *testing.T, b *browser) {
	url, _ := serve(t, campus(100, 1000, 600))
	const overlaps = `((boxes) => boxes.filter((a, i) => boxes.slice(0, i).some((b) =>
		Math.min(a.right, b.right) - Math.max(a.left, b.left) > 2 && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 2)).length
		)(all("#map .shape, #map-labels text").map((e) => e.getBoundingClientRect()))`
	for _, screen := range []struct {
		name, scheme          string
		width, height, labels int
	}{{"desktop", "light", 1440, 900, 90}, {"phone", "dark", 390, 844, 20}} {
		b.open(url, screen.width, screen.height, screen.scheme)
		b.screenshot(screen.name)
		b.await(`all("#map .node text").reduce((sum, n) => sum + Number(n.textContent), 0)`, "1000")
		b.await(overlaps, "0")
		b.await(`document.documentElement.scrollWidth`, strconv.Itoa(screen.width))
		if n, _ := strconv.Atoi(b.eval(`all("#map-labels text").length`)); n < screen.labels {
			t.Errorf("%s: only %d nodes are named, want %d", screen.name, n, screen.labels)
		}
	}
	b.click("#zoom-in")
	b.click("#zoom-in")
	b.await(`all("#map-clients circle").length > 900`, "true")
	b.click("#search")
	b.call("Input.insertText", params{"text": "PHONE-987"}, nil)
	b.await(`all("#clients button").map((c) => c.textContent)`, "phone-987")
	b.screenshot("zoomed")
}

func showsUsage(t *testing.T, b *browser) {
	mesh := campus(4, 7, 0)
	mesh.status.Shares = &control.Shares{Queue: "cake"}
	url, _ := serve(t, mesh)
	b.open(url, 1280, 800, "light")
	b.await(`all("#networks td, #shares").map((c) => c.textContent)`, "default,4,32 MB,48 kB,guest,3,24 MB,36 kB,this line is shared by CAKE")
	b.await(`all("#heaviest button").map((c) => c.textContent)`, "phone-6,phone-5,phone-4,phone-3,phone-2")

	mesh.change(func() { mesh.clients[1].BytesUp = 5e9 })
	b.await(`all("#heaviest tr:first-child td").map((c) => c.textContent.replace(/.*Mbit.*/, "busy"))`, "phone-1,guest,busy,4 MB,5 GB")
	b.click("#heaviest button")
	b.await(`all("#detail")[0].textContent.includes("NetworkguestUsage↓ 4 MB, ↑ 5 GB")`, "true")
	b.click("#search")
	b.call("Input.insertText", params{"text": "guest"}, nil)
	b.await(`all("#clients button").map((c) => c.textContent)`, "phone-1,phone-3,phone-5")
	b.screenshot("usage")
}

func showsNamesAsText(t *testing.T, b *browser) {
	const name, shown = "<img src=x>\"'&amp;\x1b[2J\u202e\xff", `<img src=x>"'&amp;\x1b[2J\u202e\xff`
	mesh := campus(4, 1, 1)
	mesh.clients[0].Name, mesh.events[0].ClientName = name, name
	mesh.status.Name = "<i>gw</i>\x1b"
	url, _ := serve(t, mesh)
	b.open(url, 390, 844, "light")
	b.click("#clients button")
	for _, place := range []string{"#clients button", "#heaviest button", "#events button", "#map-clients title", "#detail-name"} {
		b.await(fmt.Sprintf(`all(%q)[0].textContent`, place), shown)
	}
	b.await(`all("#viewpoint")[0].textContent`, `seen from <i>gw</i>\u001b`)
	b.await(`all("main img, i").length + " " + document.documentElement.scrollWidth`, "0 390")
	b.screenshot("names")
}
