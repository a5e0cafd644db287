// What a directory does, with the published packages. Usage: TASK JSON.
import { discoverOriginSchema } from "@agentcash/discovery";
import { extractDiscoveryInfo, validateDiscoveryExtension } from "@x402/extensions/bazaar";

const tasks = {
  async crawl(origin) {
    const { fetch } = globalThis;
    globalThis.fetch = (url, options) =>
      new URL(url).origin === origin ? fetch(url, options) : Promise.reject(new Error("not the gateway"));
    const { endpoints } = await discoverOriginSchema({ target: origin });
    return Object.fromEntries(endpoints.map((it) => [`${it.method} ${it.path}`, [it.authMode, it.price ?? ""]]));
  },
  validate: (challenges) => challenges.map(({ extensions }) => validateDiscoveryExtension(extensions.bazaar)),
  extract: ({ paymentPayload, paymentRequirements }) => extractDiscoveryInfo(paymentPayload, paymentRequirements),
};

console.log(JSON.stringify(await tasks[process.argv[2]](JSON.parse(process.argv[3]))));
