"""The host's side of the converter link.

    fleet, virtual   many converters: in real time, or in virtual time with no sockets
    drivers          what to say to one converter, as Modbus dialogues with no I/O
    links            how requests travel: TCP, TLS, RTU or framed serial
    software, server the firmware module on the host, and a Modbus face for it

Nothing is imported here, so that `firmware_bridge.errors` costs nothing.
"""
