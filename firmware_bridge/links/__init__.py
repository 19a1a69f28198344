"""How requests reach a converter. A link carries Modbus PDUs and knows nothing of registers."""
