// LangChain and the A2A SDK expect the Web Crypto globals, which Node has from
// version 20. Import this first, and they also run on Debian 12's Node 18.
import { webcrypto } from "node:crypto";

globalThis.crypto ??= webcrypto;
globalThis.CryptoKey ??= webcrypto.CryptoKey;
