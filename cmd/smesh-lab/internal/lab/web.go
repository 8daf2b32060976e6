package lab

import (
	"io"
	"net"
	"net/netip"

	"smesh/shared/config"
)

// RelayWeb passes connections from a listener of the caller's to the gateway's
// live page, which listens on the loopback of its own namespace. Close closes
// the listener.
func (n *Node) RelayWeb(listener net.Listener) {
	n.lab.OnClose(listener.Close)
	n.mu.Lock()
	page, err := netip.ParseAddrPort(n.settings["web.listen"])
	n.mu.Unlock()
	if err != nil {
		page = config.Defaults().Web.Listen
	}
	go func() {
		for {
			browser, err := listener.Accept()
			if err != nil {
				n.lab.Check(err)
				return
			}
			go n.relay(browser, page)
		}
	}()
}

func (n *Node) relay(browser net.Conn, page netip.AddrPort) {
	defer browser.Close()
	var gateway *net.TCPConn
	if err := n.Do(func() (err error) {
		gateway, err = net.DialTCP("tcp", nil, net.TCPAddrFromAddrPort(page))
		return err
	}); err != nil {
		return // the browser sees what it would see of a daemon that is down
	}
	defer gateway.Close()
	go func() {
		_, _ = io.Copy(gateway, browser)
		_ = gateway.CloseWrite()
	}()
	_, _ = io.Copy(browser, gateway)
}
