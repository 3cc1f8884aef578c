import java.nio.ByteBuffer;
import java.util.stream.IntStream;
import java.util.zip.CRC32;
import java.util.zip.Deflater;

/** The compiler and the JIT allocate natively, and so do direct buffers and zlib. */
public class Work {
    static long checksum(int seed) {
        ByteBuffer input = ByteBuffer.allocateDirect(1 + seed * 7919 % 200_000);
        while (input.hasRemaining()) input.put((byte) (input.position() * seed >> 4));
        ByteBuffer output = ByteBuffer.allocateDirect(300_000);
        Deflater deflater = new Deflater(1);
        deflater.setInput(input.flip());
        deflater.finish();
        deflater.deflate(output);
        deflater.end();
        CRC32 crc = new CRC32();
        crc.update(output.flip());
        return crc.getValue();
    }

    public static void main(String[] arguments) {
        System.out.println(IntStream.range(0, 200).parallel().mapToLong(Work::checksum).sum());
        System.gc();
    }
}
