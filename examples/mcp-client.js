// The official TypeScript MCP client, calling one tool through the layer.
//
//   node mcp-client.js TOOL ARGUMENTS                     over streamable HTTP
//   node mcp-client.js TOOL ARGUMENTS wcad gateway mcp    over stdio, by that command
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";

const [name, json, command, ...args] = process.argv.slice(2);
const env = process.env;

const client = new Client({ name: "example", version: "1.0.0" });
await client.connect(
  command
    ? new StdioClientTransport({ command, args, env })
    : new StreamableHTTPClientTransport(new URL(`${env.WCAD_GATEWAY_URL}/mcp`), {
        requestInit: { headers: { authorization: `Bearer ${env.WCAD_GATEWAY_TOKEN}` } },
      }),
);
const { tools } = await client.listTools();
const { _meta, ...result } = await client.callTool({ name, arguments: JSON.parse(json) });
await client.close();

const { warrant, warrant_cert } = _meta["wca/warrant"] ?? {};
console.error(`tools: ${tools.map((tool) => tool.name).join(" ")}`);
console.error(`result: ${JSON.stringify(result)}`);
console.error(`warrant: ${warrant}`);
if (warrant_cert) console.log(JSON.stringify(warrant_cert));
process.exitCode = result.isError ? 1 : 0;
