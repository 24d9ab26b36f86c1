// A LangChain tool behind the layer. The model sees the response, and the
// program keeps the warrant, as the message's artifact.
import "./webcrypto.js";
import { tool } from "@langchain/core/tools";
import { z } from "zod";
import { call } from "./layer.js";

const interactions = tool(
  async ({ drugs }) => {
    const delivery = await call("urn:wca:source:drugs", `GET /interactions?${new URLSearchParams({ drugs })}`);
    return [delivery.response, delivery];
  },
  {
    name: "interactions",
    description: "Look up how drugs interact.",
    schema: z.object({ drugs: z.string() }),
    responseFormat: "content_and_artifact",
  },
);

// What an agent does when its model asks for the tool.
const message = await interactions.invoke({
  type: "tool_call",
  id: "call_1",
  name: "interactions",
  args: { drugs: "ibuprofen,warfarin" },
});
console.error(`${message.content}\nwarrant ${message.artifact.warrant}`);
console.log(JSON.stringify(message.artifact.warrant_cert));
