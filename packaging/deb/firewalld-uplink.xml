<?xml version="1.0" encoding="utf-8"?>
<service>
  <short>SMesh links between gateways</short>
  <description>Handshakes and WireGuard, with the default uplink.port. Allow it on the uplink.</description>
  <port protocol="udp" port="4797"/>
  <port protocol="udp" port="4798"/>
</service>
