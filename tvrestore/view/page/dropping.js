// What was dropped on the page, as a list of files.

const entriesOf = async (reader) => {
  const some = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
  return some.length ? [...some, ...(await entriesOf(reader))] : [];
};

/** `suffixes` are those of the formats that can be read. A folder gives its pictures. */
export async function dropped(transfer, suffixes) {
  const files = [...transfer.files];
  const folder = [...transfer.items].map((item) => item.webkitGetAsEntry()).find((entry) => entry?.isDirectory);
  if (!folder) return { files };
  if (folder.name.toLowerCase().endsWith(".zarr")) {
    throw new Error(`A Zarr store cannot be dropped. Start the page with it: tvrestore view ${folder.name}`);
  }
  const isPicture = ({ isFile, name }) =>
    isFile && !name.startsWith(".") && suffixes.some((suffix) => name.toLowerCase().endsWith(suffix));
  const entries = (await entriesOf(folder.createReader())).filter(isPicture);
  if (!entries.length) throw new Error(`There are no pictures in the folder ${folder.name}.`);
  entries.sort((a, b) => a.name.localeCompare(b.name, undefined, { numeric: true }));
  const read = (entry) => new Promise((resolve, reject) => entry.file(resolve, reject));
  return { files: await Promise.all(entries.map(read)), folder: folder.name };
}
