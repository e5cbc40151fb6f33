"""One authority, and all that a test needs of it to put TLS on every connection."""

import ssl

import trustme


class Certificates:
    def __init__(self, directory):
        authority = trustme.CA()
        self.ca_file, self.file = directory / "authority.pem", directory / "certificate.pem"
        authority.cert_pem.write_to_path(self.ca_file)
        certificate = authority.issue_cert("127.0.0.1", "::1", "localhost", "origin.test")
        certificate.private_key_and_cert_chain_pem.write_to_path(self.file)
        self.server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.server.load_cert_chain(self.file)
        self.client = {
            "ssl": ssl.create_default_context(cafile=self.ca_file),
            "server_hostname": "localhost",
        }
        """For a viewer."""
        self.for_origin = {"origin_ca_file": self.ca_file}
        self.for_viewers = {"tls_listen": "127.0.0.1:0", "tls_cert": self.file}
        self.for_siblings = {"cluster_cert": self.file, "cluster_ca_file": self.ca_file}
