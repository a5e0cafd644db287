// Asks for a URL in each way that a page has, and returns once all have ended.
export default async function ({ url }) {
  const load = (tag) =>
    new Promise((resolve) => {
      const element = Object.assign(document.createElement(tag), { referrerPolicy: "no-referrer", src: url });
      element.onload = element.onerror = resolve;
      document.body.append(element);
    });
  const ways = [
    fetch(url),
    fetch(url, { mode: "no-cors", referrerPolicy: "no-referrer" }),
    fetch(url, { mode: "no-cors", method: "POST", body: "a" }),
    ...["img", "script", "iframe"].map(load),
  ];
  return (await Promise.allSettled(ways)).length;
}
