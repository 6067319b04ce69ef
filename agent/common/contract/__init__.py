"""The MQTT interface: every topic and payload type, and the schemas generated from them."""
