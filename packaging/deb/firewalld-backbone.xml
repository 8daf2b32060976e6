<?xml version="1.0" encoding="utf-8"?>
<service>
  <short>SMesh backbone</short>
  <description>Tunnels and control messages between nodes. Allow it only on backbone interfaces.</description>
  <port protocol="udp" port="4790"/>
  <port protocol="udp" port="4796"/>
</service>
