// The part of LuCI's API that the app uses.

// LuCI also takes a bare string, as HTML. Leaving that out keeps text as text.
type Children = (Node | string)[];

declare function E(tag: string, attributes: Record<string, string | undefined>, children: Children): HTMLElement;
declare function _(text: string): string;

declare const dom: { content(parent: Node, children: Children): Node };
declare const poll: { add(step: () => Promise<unknown>, seconds?: number): boolean };
declare const rpc: {
	declare<T>(call: { object: string; method: string; reject?: boolean; expect?: object }): () => Promise<T>;
};
declare const view: {
	extend<T>(page: { load(): Promise<T>; render(loaded: T): Node; handleSave: null; handleSaveApply: null; handleReset: null }): unknown;
};

interface String {
	format(...values: (string | number)[]): string;
}
