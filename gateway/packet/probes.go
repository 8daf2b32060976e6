package packet

import "smesh/gateway/owner"

// First returns the least packet with which a client opens a flow of TCP, UDP or pings.
func First(f owner.Flow) []byte {
	if f.Protocol == owner.TCP {
		return toClient(owner.Flow{Client: f.Remote, ClientPort: f.RemotePort, Remote: f.Client, RemotePort: f.ClientPort}, syn, 1, 0)
	}
	ip := wrap(f.Client, f.Remote, f.Protocol, make([]byte, shortHeader))
	body := bodyOf(ip)
	if f.IsPing() {
		body[0] = headerOf(ip).echoRequest()
		be.PutUint16(body[4:], f.ClientPort)
		return finish(ip, atICMPSum)
	}
	be.PutUint16(body, f.ClientPort)
	be.PutUint16(body[2:], f.RemotePort)
	be.PutUint16(body[4:], shortHeader)
	return finish(ip, atUDPSum)
}
